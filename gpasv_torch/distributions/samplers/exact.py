"""Routes to exact, independent draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gpasv_torch.distributions.gumbel import gumbel_keys
from gpasv_torch.distributions.lattice import MAX_PLAYERS, Lattice
from gpasv_torch.distributions.setting import Setting

Draw = Callable[[int, int], Tensor]


def exact_route(setting: Setting, lattice: Callable[[], Lattice]) -> Draw | None:
    """A function from (count, seed) to independent orders, if one is known."""
    if not setting.penalty.nnz:
        return partial(_without_edges, setting)
    if setting.n <= MAX_PLAYERS:
        return lattice().sample
    return None


def _without_edges(setting: Setting, count: int, seed: int) -> Tensor:
    """Plackett-Luce from the back, which is one sort of Gumbel keys."""
    generator = torch.Generator(setting.device).manual_seed(seed)
    return gumbel_keys(setting.tensor(setting.log_lam).expand(count, -1), generator).argsort(-1)
