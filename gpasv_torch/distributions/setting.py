"""One member of a batch: a single choice of ω, λ and β."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse

from gpasv_torch.distributions.graph import cyclic_groups

# exp(-HARD_PENALTY) is exactly 0, yet unlike infinity it can be subtracted from itself.
HARD_PENALTY = 1e9


@dataclass(frozen=True, eq=False)
class Setting:
    """Plain parameters with no autograd history, and what has been worked out from them."""

    weights: np.ndarray | sparse.csr_array
    log_lam: np.ndarray
    beta: float
    tie_tolerance: float
    device: torch.device
    warm_chains: dict[Any, Any] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return len(self.log_lam)

    @property
    def is_hard(self) -> bool:
        return math.isinf(self.beta)

    @cached_property
    def omega(self) -> np.ndarray:
        dense = isinstance(self.weights, np.ndarray)
        return np.array(self.weights) if dense else self.edges.toarray()

    @cached_property
    def edges(self) -> sparse.csr_array:
        return sparse.csr_array(self.weights)

    @cached_property
    def cycles(self) -> list[np.ndarray]:
        return cyclic_groups(self.edges)

    @property
    def is_dense(self) -> bool:
        """Whether n by n tables are small, or no larger than the edges justify."""
        return self.n <= 512 or 32 * self.edges.nnz > self.n**2

    @cached_property
    def equal_lam(self) -> bool:
        return bool((self.log_lam == self.log_lam[0]).all())

    @cached_property
    def penalty(self) -> sparse.csr_array:
        """βω. Hard priorities become finite penalties, which is exact on an acyclic graph."""
        penalty = self.edges.copy()
        if not self.is_hard:
            penalty.data *= self.beta
        elif self.cycles:
            # As steep as it can be while gaps within the tie tolerance still count for nothing.
            penalty.data *= 1e-3 / (self.tie_tolerance * penalty.data.max())
        else:
            penalty.data[:] = HARD_PENALTY
        penalty.eliminate_zeros()
        return penalty

    def tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, device=self.device)

    def among(self, players: np.ndarray) -> Setting:
        weights = self.edges[players][:, players]
        return Setting(weights, self.log_lam[players], self.beta, self.tie_tolerance, self.device)
