"""Exact values: every coalition that matters, times its coefficient."""

from __future__ import annotations

import math

import numpy as np
import torch

from gpasv_torch.distributions.lattice import require_small
from gpasv_torch.distributions.parameters import Parameters
from gpasv_torch.inference.estimate import Estimate, Job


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


def exact(job: Job, subsets: np.ndarray) -> Estimate:
    if len(subsets) > job.ledger.budget:
        raise ValueError(
            f"method='exact' needs {len(subsets):,} utility calls, more than "
            f"budget={job.ledger.budget:,}; raise the budget or use method='auto'"
        )
    worth = job.ledger.of_subsets(subsets)
    # A player's coefficients sum to zero, so a large common offset would only cost digits.
    values = weighted_sums(job.dist._parameters, subsets, worth - worth[0])
    return Estimate(values, np.zeros_like(values))
