"""Asking a utility for coalitions: matching names, sizing batches, checking and counting."""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

import numpy as np

from gpasv_torch._checks import brief_list, count_argument, player_indices, player_names
from gpasv_torch.utilities.executors import Outcome, RayExecutor, make_runner
from gpasv_torch.utilities.protocol import InParts, Remembering, Sampled, check_finite

_RETRIES = 2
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
    if len(own) > len(players):
        missing = sorted(set(own) - set(players), key=str)
        raise ValueError(
            f"the graph lacks the utility's players {brief_list(missing)}; build it with "
            "players=utility.players"
        )
    return players, np.array(player_indices(own, players, "the utility"))


class Evaluator:
    """Coalitions come in the graph's column order, and reach the utility in its own."""

    def __init__(
        self,
        utility: Any,
        players: tuple[Hashable, ...],
        *,
        executor: str | RayExecutor | None = None,
        n_jobs: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.players, self._columns = match_players(players, utility)
        self._own_players = [self.players[column] for column in self._columns]
        self._cache = utility if isinstance(utility, Remembering) else None
        self._inner = self._cache.utility if self._cache else utility
        if isinstance(self._inner, InParts) and (executor is not None or n_jobs not in (None, 1)):
            raise ValueError(
                "this utility runs its own calls side by side; set its back end's concurrency in "
                "place of n_jobs or executor"
            )
        self.is_noisy = isinstance(self._inner, Sampled) and self._inner._is_noisy
        self._runner = make_runner(self._inner, executor, n_jobs)
        if batch_size is None:
            batch_size = getattr(self._inner, "batch_size", None)
        self._largest = None if batch_size is None else count_argument("batch_size", batch_size)
        self._batch, self._save_seconds = self._largest or 1, 0.0
        self.scores_prefixes = hasattr(utility, "score_prefixes")
        self.advance: Callable[[int], Any] = lambda _: None
        self.calls = self.cache_hits = 0

    def close(self) -> None:
        self._runner.close()

    def _recall(self, own: np.ndarray) -> np.ndarray:
        worth = self._cache._recall(own) if self._cache else np.full(len(own), np.nan)
        self.cache_hits += int(np.isfinite(worth).sum())
        return worth

    def coalitions(self, coalitions: np.ndarray) -> np.ndarray:
        own = coalitions.take(self._columns, axis=1)
        worth = self._recall(own)
        unknown = np.flatnonzero(np.isnan(worth))
        self.advance(len(own) - len(unknown))
        if len(unknown) and isinstance(self._inner, InParts):
            self._inner._look_ahead()

        def receive(rows: np.ndarray, values: np.ndarray) -> None:
            worth[rows], sound, began = values, rows[np.isfinite(values)], time.perf_counter()
            if self._cache:
                self._cache._remember(own[sound], worth[sound])
                self._save_seconds = time.perf_counter() - began
            self.calls += len(rows)
            self.advance(len(rows))
            check_finite(values, lambda row: own[rows[row]], self._own_players)

        self._run(own, unknown, receive)
        return worth

    def variances(self, coalitions: np.ndarray) -> np.ndarray:
        return self._inner._variances(coalitions.take(self._columns, axis=1))

    def _count_orders(self, orders: int) -> None:
        """All orders share their two ends, which count once."""
        self.calls += orders * (len(self.players) - 1) + 2 * (self.calls == 0)

    def prefixes(self, orders: np.ndarray) -> np.ndarray:
        worth = np.empty((len(orders), len(self.players) + 1))

        def receive(rows: np.ndarray, values: np.ndarray) -> None:
            worth[rows] = values
            self.advance(len(rows) * (len(self.players) - 1))
            check_finite(values, lambda row, size: orders[rows[row]].argsort() < size, self.players)

        self._run(np.argsort(self._columns)[orders], np.arange(len(orders)), receive)
        self._count_orders(len(orders))
        return worth

    def _run(
        self, items: np.ndarray, rows: np.ndarray, receive: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        """Score ``items[rows]``. After an error, batches in flight are still received."""
        waiting, runner = deque([rows] if len(rows) else []), self._runner
        running: dict[Future[Outcome], np.ndarray] = {}
        deaths: Counter[int] = Counter()
        failure: BaseException | None = None
        while running or (waiting and failure is None):
            while waiting and failure is None and len(running) < runner.slots:
                size = min(self._batch, -(-sum(map(len, waiting)) // runner.slots))
                batch, rest = np.split(waiting.popleft(), [size])
                waiting.extendleft([rest] if len(rest) else [])
                # With a cache, hold values back only while they cost less than saving them does.
                patience = self._save_seconds if self._cache else _BATCH_SECONDS
                running[runner.submit(items[batch], patience)] = batch
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                batch = running.pop(future)
                try:
                    outcome = future.result()
                    done, rest = np.split(batch, [len(outcome.worth)])
                    if len(done):
                        receive(done, outcome.worth)
                        self._resize(len(done), outcome.seconds)
                    failure = failure or outcome.error
                    waiting.extendleft([rest] if len(rest) else [])
                except BrokenExecutor as error:
                    deaths[batch[0]] += 1
                    waiting.appendleft(batch)
                    if deaths[batch[0]] > _RETRIES:
                        failure = RuntimeError(
                            f"workers keep dying on the same coalitions: {error}"
                        )
                except Exception as error:
                    failure = failure or error
        if failure is not None:
            raise failure

    def _resize(self, size: int, seconds: float) -> None:
        most = min(2 * self._batch, 1024 if self._cache else MAX_BATCH_CELLS // len(self.players))
        fits = size * _BATCH_SECONDS / max(seconds, 1e-9)
        self._batch = self._largest or max(1, int(min(fits, most)))


class DryEvaluator(Evaluator):
    """Notes what would be asked, and answers 0."""

    def __init__(self, utility: Any, players: tuple[Hashable, ...]) -> None:
        super().__init__(utility, players)
        self.asked: list[np.ndarray] = []

    def coalitions(self, coalitions: np.ndarray) -> np.ndarray:
        unknown = np.isnan(self._recall(coalitions.take(self._columns, axis=1)))
        self.asked.append(np.packbits(coalitions[unknown], axis=1))
        self.calls += int(unknown.sum())
        return np.zeros(len(coalitions))

    def prefixes(self, orders: np.ndarray) -> np.ndarray:
        self._count_orders(len(orders))
        return np.zeros((len(orders), len(self.players) + 1))
