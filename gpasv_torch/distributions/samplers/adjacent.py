"""The paper's adjacent-swap Metropolis-Hastings chain.

A sweep proposes every even pair at once, then every odd pair. Swapping a pair changes only the
prefix that ends inside it, so the pairs are accepted independently, each by the paper's ratio.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from gpasv_torch._compiled import inline, kernel, next_uniform
from gpasv_torch.distributions.factors import stage_terms
from gpasv_torch.distributions.samplers.chains import CompiledChains, TorchChains
from gpasv_torch.distributions.setting import Setting
from gpasv_torch.distributions.stage_kernels import Adjacency, sparse_stages

# Always swapping would make the sweep periodic; nearly always lets players keep their direction.
_EAGERNESS = 0.9


@inline
def _penalty(into: Adjacency, before: int, after: int) -> float:
    low, high = into.start[after], into.start[after + 1]
    while low < high:
        middle = (low + high) // 2
        if into.other[middle] == before:
            return into.penalty[middle]
        low, high = (middle + 1, high) if into.other[middle] < before else (low, middle)
    return 0.0


@kernel
def _swap_sweeps(
    orders: np.ndarray,
    states: np.ndarray,
    into: Adjacency,
    odds: np.ndarray,
    log_lam: np.ndarray,
    equal_lam: bool,
    thin: int,
    out: np.ndarray,
) -> None:
    n, no_detail = orders.shape[1], np.empty((0, 0))
    zeta, new_zeta, proposal = np.zeros(n), np.zeros(n), np.empty(n, np.int32)
    for chain in range(len(orders)):
        order, state = orders[chain], states[chain]
        for record in range(out.shape[1]):
            if not equal_lam:
                sparse_stages(order, into, log_lam, zeta, no_detail)
            for phase in range(2 * thin):
                if not equal_lam:
                    for t in range(n):
                        partner = ((t + phase) ^ 1) - phase
                        proposal[t] = order[partner if 0 <= partner < n else t]
                    sparse_stages(proposal, into, log_lam, new_zeta, no_detail)
                for t in range(phase & 1, n - 1, 2):
                    a, b = order[t], order[t + 1]
                    if equal_lam and len(odds):
                        ratio = odds[a, b]
                    else:
                        log_ratio = _penalty(into, b, a) - _penalty(into, a, b)
                        ratio = math.exp(log_ratio + zeta[t] - new_zeta[t])
                    state, uniform = next_uniform(state)
                    if uniform < _EAGERNESS * min(ratio, 1.0):
                        order[t], order[t + 1], zeta[t] = b, a, new_zeta[t]
            for t in range(n):
                out[chain, record, t] = order[t]
        states[chain] = state


class CompiledSwaps(CompiledChains):
    name = "adjacent_swap"

    def __init__(self, setting: Setting, orders: np.ndarray) -> None:
        self.orders, self.setting, self.into = orders, setting, setting.into
        self.odds = np.empty((0, 0))
        if setting.equal_lam and setting.is_dense:
            penalty = setting.penalty.toarray()
            self.odds = np.exp(np.minimum(penalty.T - penalty, 0))
        self.cost = (
            10 * setting.n if setting.equal_lam else 100 * setting.n + 4 * len(self.into.other)
        )

    def _advance(self, chains: slice, thin: int, out: np.ndarray) -> None:
        model = self.into, self.odds, self.setting.log_lam, self.setting.equal_lam
        _swap_sweeps(self.orders[chains], self.states[chains], *model, thin, out)


class TorchSwaps(TorchChains):
    name = "adjacent_swap"

    def __init__(self, setting: Setting, orders: Tensor) -> None:
        self.orders, self.equal_lam, n = orders, setting.equal_lam, setting.n
        self.penalty = setting.tensor(setting.penalty.toarray())
        self.log_lam = setting.tensor(setting.log_lam)
        stages = torch.arange(n, device=orders.device)
        self.partners = [(((stages + phase) ^ 1) - phase).clamp(0, n - 1) for phase in (0, 1)]
        self.leaders = [torch.minimum(stages, partner) for partner in self.partners]
        self.cost = 1e4 + (50 * n if setting.equal_lam else 60 * n * n)

    def _log_zeta(self, orders: Tensor) -> Tensor:
        return stage_terms(orders, self.penalty, self.log_lam, self.penalty.new_ones(()), 0.0)[1]

    def sweep(self) -> None:
        for partner, leader in zip(self.partners, self.leaders, strict=True):
            orders, swapped = self.orders, self.orders[:, partner]
            log_ratio = self.penalty[swapped, orders] - self.penalty[orders, swapped]
            if not self.equal_lam:
                log_ratio = log_ratio + self._log_zeta(orders) - self._log_zeta(swapped)
            accepted = self.uniform(*orders.shape) < _EAGERNESS * log_ratio.clamp(max=0).exp()
            self.orders = torch.where(accepted[:, leader], swapped, orders)
