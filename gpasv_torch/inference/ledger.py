"""The account of what has been bought: each coalition once, and never more than the budget."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gpasv_torch.inference.keys import CoalitionIndex
from gpasv_torch.utilities.evaluation import MAX_BATCH_CELLS, Evaluator


class Ledger:
    def __init__(self, evaluator: Evaluator, budget: int | None) -> None:
        self.evaluator, self.n = evaluator, len(evaluator.players)
        self.budget: float = math.inf if budget is None else budget
        self.lowest, self.highest = math.inf, -math.inf  # Of the values seen.
        self._index, self._worth = CoalitionIndex(self.n), np.empty(0)
        self.streams_prefixes = evaluator.scores_prefixes
        self._untabled = 0  # Coalitions bought past the index.
        self._noisy = [np.empty((0, self.n), dtype=bool)]  # All bought, if the utility is noisy.

    @property
    def spent(self) -> int:
        return self._index.size + self._untabled

    def _buy(self, numbers: np.ndarray, build: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """``build`` makes the coalitions at some flat positions of ``numbers``."""
        flat = numbers.ravel()
        highest = np.maximum.accumulate(np.concatenate([[len(self._worth) - 1], flat]))
        new = np.flatnonzero(flat > highest[:-1])
        self._worth = np.concatenate([self._worth, self._evaluate(new, build)])
        return self._worth[numbers]

    def _evaluate(self, items: np.ndarray, build: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if self.spent > self.budget:
            raise RuntimeError(f"an estimator asked for {self.spent} calls, over its budget")
        step = max(1, MAX_BATCH_CELLS // self.n)
        parts = [np.empty(0)]
        for at in range(0, len(items), step):
            coalitions = build(items[at : at + step])
            parts.append(self.evaluator.coalitions(coalitions))
            if self.evaluator.is_noisy:
                self._noisy.append(coalitions)
        return self._note_range(np.concatenate(parts))

    def variances(self) -> np.ndarray:
        """Of a noisy utility's values, in the order in which they were bought."""
        return self.evaluator.variances(np.concatenate(self._noisy))

    def purchase_numbers(self, keys: np.ndarray) -> np.ndarray:
        """Where coalitions are in that order, or -1. Does not cover ``of_subsets``."""
        return self._index.find(keys)

    def _note_range(self, worth: np.ndarray) -> np.ndarray:
        self.lowest = worth.min(initial=self.lowest)
        self.highest = worth.max(initial=self.highest)
        return worth

    def price(self, orders: np.ndarray) -> int:
        """What ``spent`` would be after buying every prefix of these ``(m, n)`` orders."""
        before = self._index.size
        self._index.number(self._index.prefix_keys(orders))
        spent = self.spent
        self._index.forget_from(before)
        return spent

    def of_keys(self, keys: np.ndarray, build: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """``keys`` come from a :class:`CoalitionIndex`."""
        return self._buy(self._index.number(keys), build)

    def of_coalitions(self, coalitions: np.ndarray) -> np.ndarray | None:
        """Their worth, or None if the budget does not cover them all."""
        before, numbers = self._index.size, self._index.number(self._index.keys(coalitions))
        if self.spent > self.budget:
            self._index.forget_from(before)
            return None
        return self._buy(numbers, coalitions.__getitem__)

    def of_subsets(self, subsets: np.ndarray) -> np.ndarray:
        """The worth of bit masks that the caller knows to be distinct and not yet bought."""
        self._untabled += len(subsets)
        return self._evaluate(subsets, lambda some: unpack(some, self.n))

    def along(self, orders: np.ndarray) -> np.ndarray:
        """The worth of every prefix of ``(rounds, settings, n)`` orders, for as many whole
        rounds as the budget allows."""
        n, settings = self.n, orders.shape[1]
        if self.streams_prefixes:
            ends, price = 2 * (self.spent == 0), settings * (n - 1)
            rounds = int(
                max(0, min(len(orders), (self.budget - self.spent - ends) / max(price, 1e-9)))
            )
            if not rounds:
                return np.empty((0, settings, n + 1))
            self._untabled += rounds * price + ends
            worth = self._note_range(self.evaluator.prefixes(orders[:rounds].reshape(-1, n)))
            return worth.reshape(rounds, settings, n + 1)

        flat = orders.reshape(-1, n)
        numbers = self._index.number(self._index.prefix_keys(flat)).reshape(len(orders), -1)
        sizes = np.maximum.accumulate(np.concatenate([[len(self._worth)], numbers.max(1) + 1]))
        rounds = int((sizes[1:] + self._untabled <= self.budget).sum())
        self._index.forget_from(int(sizes[rounds]))
        positions = np.argsort(flat, axis=1).astype(np.int32)
        worth = self._buy(
            numbers[:rounds], lambda at: positions[at // (n + 1)] < (at % (n + 1))[:, None]
        )
        return worth.reshape(rounds, settings, n + 1)


def unpack(subsets: np.ndarray, n: int) -> np.ndarray:
    """Bit masks, player k in bit k, as a bool matrix."""
    as_bytes = subsets.astype("<u4").view(np.uint8).reshape(-1, 4)
    return np.unpackbits(as_bytes, axis=1, count=n, bitorder="little").view(bool)


def by_player(orders: np.ndarray, by_position: np.ndarray) -> np.ndarray:
    moved = np.empty(orders.shape)
    np.put_along_axis(moved, orders, by_position, axis=-1)
    return moved


def contributions(orders: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Each player's marginal contribution, from the worth of the orders' prefixes."""
    return by_player(orders, np.diff(worth))
