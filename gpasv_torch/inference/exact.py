"""Exact values: every coalition that matters, times its coefficient."""

from __future__ import annotations

import math

import numpy as np
import torch

from gpasv_torch.distributions.lattice import require_small
from gpasv_torch.distributions.parameters import Parameters
from gpasv_torch.inference.estimate import Estimate, Estimator


def relevant_subsets(parameters: Parameters) -> np.ndarray:
    """The coalitions that matter. All the others together are below float64's rounding."""
    require_small(parameters.n, "method='exact'", "use method='auto' with a budget")
    floor = -(53 + parameters.n) * math.log(2)
    relevant = np.zeros(1 << parameters.n, dtype=bool)
    for member in range(parameters.shape.numel()):
        relevant |= (parameters.lattice(member).prefix_log_probs() > floor).cpu().numpy()
        if relevant.all():
            break
    return np.flatnonzero(relevant)


def weighted_sums(parameters: Parameters, subsets: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Σ c(S) worth(S) over ``subsets``, for each member of the batch."""
    on_device = [torch.as_tensor(array, device=parameters.device) for array in (subsets, worth)]
    members = range(parameters.shape.numel())
    return np.stack([parameters.lattice(m).values(*on_device).cpu().numpy() for m in members])


class Exact(Estimator):
    def prepare(self) -> None:
        self.subsets, self._worth = relevant_subsets(self.parameters), np.empty(0)

    @property
    def least_calls(self) -> int:
        return len(self.subsets)

    def buy(self) -> None:
        self._worth = self.ledger.of_subsets(self.subsets)

    def estimate(self) -> Estimate:
        # A player's coefficients sum to zero, so a large common offset would only cost digits.
        values = weighted_sums(self.parameters, self.subsets, self._worth - self._worth[0])
        return Estimate(values, np.zeros_like(values), np.zeros_like(values[:, None]))
