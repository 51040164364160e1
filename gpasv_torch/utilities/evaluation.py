"""Asking a utility for coalitions: matching names, sizing batches, checking and counting."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch

from gpasv_torch._checks import brief_list, player_indices, player_names
from gpasv_torch.utilities.protocol import as_numbers, check_finite

# Batches grow until one takes about this long, which bounds what an interruption can lose.
_BATCH_SECONDS = 0.25
MAX_BATCH_CELLS = 1 << 22


def match_players(
    players: tuple[Hashable, ...], utility: Any
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """The players' names, and the graph's index for each of the utility's columns.

    The default names 0..n-1, on either side, stand for positions.
    """
    if not callable(utility):
        raise TypeError(f"utility must be callable, got {type(utility).__name__}")
    positions = tuple(range(len(players)))
    if getattr(utility, "players", None) is None:
        return players, np.array(positions)
    own = player_names(utility.players, "the utility's players")
    if len(own) == len(players) and set(own) != set(players) and positions in (own, players):
        return own if players == positions else players, np.array(positions)
    if set(own) != set(players) and (players == positions or own == tuple(range(len(own)))):
        raise ValueError(f"the graph has {len(players)} players, but the utility has {len(own)}")
    player_indices(players, own, "the graph, which the utility does not have")
    if (
        missing := [name for name in own if name not in set(players)]
        if len(own) > len(players)
        else []
    ):
        raise ValueError(
            f"the graph lacks the utility's players {brief_list(missing)}; build it with "
            "players=utility.players"
        )
    return players, np.array(player_indices(own, players, "the utility"))


class Evaluator:
    """Coalitions come in the graph's column order, and reach the utility in its own."""

    def __init__(
        self, utility: Any, players: tuple[Hashable, ...], advance: Callable[[int], Any]
    ) -> None:
        self.players, self._columns = match_players(players, utility)
        self._own_players: Sequence[Hashable] = [self.players[i] for i in self._columns]
        self._utility, self._advance, self._batch = utility, advance, 1
        self.scores_prefixes = hasattr(utility, "score_prefixes")
        self.calls = 0

    def _batches(self, count: int) -> Any:
        start = 0
        while start < count:
            stop, began = min(count, start + self._batch), time.perf_counter()
            yield slice(start, stop)
            fits = (stop - start) * _BATCH_SECONDS / max(time.perf_counter() - began, 1e-9)
            most = min(4 * self._batch, MAX_BATCH_CELLS // len(self.players))
            start, self._batch = stop, max(1, int(min(fits, most)))

    def coalitions(self, coalitions: np.ndarray) -> np.ndarray:
        own, worth = coalitions[:, self._columns], np.empty(len(coalitions))
        for rows in self._batches(len(own)):
            batch = own[rows]
            worth[rows] = as_numbers(self._utility(torch.tensor(batch)), (len(batch),))
            check_finite(worth[rows], batch.__getitem__, self._own_players)
            self.calls += len(batch)
            self._advance(len(batch))
        return worth

    def prefixes(self, orders: np.ndarray) -> np.ndarray:
        own, n = np.argsort(self._columns)[orders], len(self.players)
        worth = np.empty((len(own), n + 1))
        for rows in self._batches(len(own)):
            answer = self._utility.score_prefixes(torch.tensor(own[rows]))
            worth[rows] = as_numbers(answer, worth[rows].shape)
            self._advance(len(worth[rows]) * (n - 1))
        check_finite(worth, lambda row, size: orders[row].argsort() < size, self.players)
        self.calls += len(own) * (n - 1) + 2 * (self.calls == 0)
        return worth
