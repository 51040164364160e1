"""Values, their errors, and how they were made."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class ValueResult:
    """What :func:`value` returns.

    :param values: float64 on the CPU, of shape ``(*batch, n)``.
    :param stderr: the same shape; ``values ± 1.96 * stderr`` is a 95% interval. 0 when exact.
    :param players: the names along the last dimension.
    :param method: the method that made the values; never ``"auto"``.
    :param utility_calls: the distinct coalitions that the utility really evaluated.
    :param diagnostics: the method's own figures, as plain numbers and text.
    """

    values: Tensor
    stderr: Tensor
    players: tuple[Hashable, ...]
    method: str
    utility_calls: int
    diagnostics: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """One row for each player, and for a batch each setting in row-major order."""
        settings = self.values.numel() // len(self.players)
        frame = pd.DataFrame(
            {
                "player": list(self.players) * settings,
                "value": self.values.flatten().numpy(),
                "stderr": self.stderr.flatten().numpy(),
            }
        )
        if self.values.dim() > 1:
            frame.insert(0, "setting", np.repeat(np.arange(settings), len(self.players)))
        return frame

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, max_rows=24)
        return (
            f"{type(self).__name__}({self.method}, {self.utility_calls:,} utility calls)\n{table}"
        )
