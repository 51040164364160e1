"""Where chains begin."""

import numpy as np
import torch
from torch import Tensor

from gpasv_torch._compiled import run_threads, split_rows
from gpasv_torch.distributions.samplers.greedy import greedy_compiled, greedy_torch
from gpasv_torch.distributions.setting import Setting
from gpasv_torch.distributions.stage_kernels import incoming


def greedy_starts(setting: Setting, count: int, seed: int) -> np.ndarray:
    orders, into = np.empty((count, setting.n), dtype=np.int32), incoming(setting.penalty)
    run_threads(
        lambda rows: greedy_compiled(into, setting.log_lam, seed, rows.start, orders[rows]),
        split_rows(count, 30 * setting.n**1.5 + 5 * len(into.other)),
    )
    return orders


def greedy_starts_torch(setting: Setting, count: int, seed: int) -> Tensor:
    penalty, log_lam = setting.tensor(setting.penalty.toarray()), setting.tensor(setting.log_lam)
    return greedy_torch(penalty, log_lam, count, torch.Generator(setting.device).manual_seed(seed))
