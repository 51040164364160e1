"""Exact values: every coalition that matters, times its coefficient."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import torch

from gpasv_torch.distributions.lattice import require_small
from gpasv_torch.distributions.parameters import Parameters
from gpasv_torch.inference.bought import BoughtGame
from gpasv_torch.inference.estimate import Estimate, Estimator


def relevant_subsets(
    parameters: Parameters, members: Iterable[int], most: float = math.inf
) -> np.ndarray:
    """The coalitions that matter: all the others together are below float64's rounding. The
    search ends early once it has found more than ``most``."""
    floor = -(53 + parameters.n) * math.log(2)
    relevant = np.zeros(1 << parameters.n, dtype=bool)
    for member in members:
        relevant |= (parameters.lattice(member).prefix_log_probs() > floor).cpu().numpy()
        if relevant.sum() >= min(most + 1, len(relevant)):
            break
    return np.flatnonzero(relevant)


def weighted_sums(parameters: Parameters, subsets: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Σ c(S) worth(S) over ``subsets``, for each member of the batch."""
    on_device = [torch.as_tensor(array, device=parameters.device) for array in (subsets, worth)]
    members = range(parameters.shape.numel())
    return np.stack([parameters.lattice(m).values(*on_device).cpu().numpy() for m in members])


class Exact(Estimator):
    def prepare(self) -> None:
        require_small(self.n, "method='exact'", "use method='auto' with a budget")
        self.subsets = relevant_subsets(self.parameters, range(self.settings), self.ledger.budget)

    @property
    def least_calls(self) -> int:
        return len(self.subsets)

    def buy(self) -> None:
        self._worth = self.ledger.of_subsets(self.subsets)

    def bought_game(self) -> BoughtGame:
        none = np.empty(0, dtype=np.int64)
        return BoughtGame(
            self.subsets, self._worth - self._worth[0], 0.0 * self.subsets, none, none
        )

    def estimate(self) -> Estimate:
        # A player's coefficients sum to zero, so a large common offset would only cost digits.
        values = weighted_sums(self.parameters, self.subsets, self._worth - self._worth[0])
        return Estimate(values, np.zeros_like(values), np.zeros_like(values[:, None]))
