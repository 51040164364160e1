"""Where chains begin."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpasv_torch._compiled import child_seed, run_threads, split_rows
from gpasv_torch.distributions.samplers.greedy import greedy_compiled, greedy_torch
from gpasv_torch.distributions.samplers.moves.rotation import cycle_groups
from gpasv_torch.distributions.setting import Setting


def greedy_starts(setting: Setting, count: int, seed: int) -> np.ndarray:
    orders, into = np.empty((count, setting.n), dtype=np.int32), setting.into
    run_threads(
        lambda rows: greedy_compiled(into, setting.log_lam, seed, rows.start, orders[rows]),
        split_rows(count, 30 * setting.n**1.5 + 5 * len(into.other)),
    )
    return orders


def greedy_starts_torch(setting: Setting, count: int, seed: int) -> Tensor:
    penalty, log_lam = setting.tensor(setting.penalty.toarray()), setting.tensor(setting.log_lam)
    return greedy_torch(penalty, log_lam, count, torch.Generator(setting.device).manual_seed(seed))


def spread_starts(setting: Setting, count: int, seed: int, in_torch: bool) -> Any:
    """Half are greedy. The rest ignore what makes modes, the cycles or λ, so that chains which
    cannot leave a mode disagree, and show it."""
    groups, edges = cycle_groups(setting).of, setting.penalty.tocoo()
    outside = (groups[edges.row] != groups[edges.col]) | (groups[edges.row] < 0)
    cut = sparse.csr_array(
        (edges.data[outside], (edges.row[outside], edges.col[outside])), edges.shape
    )
    acyclic = replace(setting, weights=cut, beta=1.0)
    # Among thousands, an order that ignores λ takes so long to settle that it spoils the tuning.
    flat = replace(acyclic, log_lam=np.zeros(setting.n)) if setting.is_dense else acyclic
    kinds = [setting, acyclic, setting, flat]
    draw: Any = greedy_starts_torch if in_torch else greedy_starts
    parts = [
        draw(kind, len(range(k, count, 4)), child_seed(seed, k))
        for k, kind in enumerate(kinds[:count])
    ]
    return torch.cat(parts) if in_torch else np.concatenate(parts)
