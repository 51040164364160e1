"""What an estimator is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gpasv_torch.distributions.permutation import GPASVPermutation
from gpasv_torch.distributions.samplers.streams import OrderStream
from gpasv_torch.inference.ledger import Ledger


@dataclass(frozen=True)
class Job:
    dist: GPASVPermutation
    ledger: Ledger
    seed: int
    num_orders: int | None

    @property
    def n(self) -> int:
        return self.ledger.n

    @property
    def settings(self) -> int:
        return self.dist._parameters.shape.numel()

    def streams(self) -> list[OrderStream]:
        return [self.dist._stream(member, self.seed) for member in range(self.settings)]


@dataclass
class Estimate:
    """Arrays have one row for each member of the unexpanded batch."""

    values: np.ndarray
    stderr: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)


def small_sample_factor(degrees: Any) -> Any:
    """Widens a standard error so that ±1.96 of it is Student's 95% interval."""
    return special.stdtrit(degrees, 0.975) / special.ndtri(0.975)
