"""The chain with long moves, in batched torch: no loop over chains and no host sync in a sweep.

Window lengths and offsets come from a generator on the host, and are shared by all chains.
"""

from __future__ import annotations

import random

import torch
from torch import Tensor

from gpasv_torch.distributions.factors import stage_terms
from gpasv_torch.distributions.gumbel import gumbel_max
from gpasv_torch.distributions.samplers.chains import TorchChains
from gpasv_torch.distributions.samplers.moves.rotation import cycle_groups
from gpasv_torch.distributions.setting import Setting

_MOVES_A_WINDOW = 32
_LOWEST_ACCEPTANCE = 0.2


class TorchInsertions(TorchChains):
    name = "insertion"

    def __init__(self, setting: Setting, orders: Tensor) -> None:
        self.setting, self.orders, n = setting, orders, setting.n
        self.penalty = setting.tensor(setting.penalty.toarray())
        self.skew, self.log_lam = self.penalty - self.penalty.T, setting.tensor(setting.log_lam)
        self.net = setting.tensor(cycle_groups(setting).net)
        # Groups of one size turn together.
        by_size: dict[int, list[list[int]]] = {}
        for group in setting.cycles:
            by_size.setdefault(len(group), []).append(group.tolist())
        self.groups = [torch.tensor(groups, device=orders.device) for groups in by_size.values()]
        self.widths = [min(n, 32), n] if setting.equal_lam else [min(n, 3)]
        self.cost = 1e5 + 2000 * n + 100 * n * n * (1 if setting.equal_lam else 3)

    def reseed(self, seed: int) -> None:
        super().reseed(seed)
        self.host = random.Random(seed)

    def _stages(self, orders: Tensor) -> tuple[Tensor, Tensor]:
        return stage_terms(orders, self.penalty, self.log_lam, self.penalty.new_ones(()), 0.0)

    def log_weight(self, orders: Tensor) -> Tensor:
        paid, log_zeta = self._stages(orders)
        return self.log_lam.sum() - paid.sum(-1) - log_zeta.sum(-1)

    def _reinsert(self, windows: Tensor, player: Tensor) -> Tensor:
        """A heat-bath move of one player in each window, under the penalty alone."""
        slots = torch.arange(windows.shape[-1], device=windows.device)
        here = (windows == player).long().argmax(-1, keepdim=True)
        passed = self.skew[player, windows].cumsum(-1)
        # Its own entry is zero, so moving to a slot before its own leaves out that slot's player.
        energy = torch.where(slots < here, passed - self.skew[player, windows], passed)
        there = gumbel_max(energy.amin(-1, keepdim=True) - energy, self.generator).unsqueeze(-1)
        source = (
            slots
            + ((here <= slots) & (slots < there)).long()
            - ((there < slots) & (slots <= here)).long()
        )
        return windows.gather(-1, torch.where(slots == there, here, source))

    def _move_windows(self, width: int) -> Tensor:
        """Returns whether each window was accepted."""
        n = self.setting.n
        start = self.host.randrange(min(width, n - width + 1))
        count = (n - start) // width
        start = n - count * width - start if self.host.random() < 0.5 else start
        stop = start + count * width
        before = windows = self.orders[:, start:stop].unflatten(-1, (count, width))
        scan = before.gather(-1, self.uniform(*before.shape).argsort(-1))
        for player in scan[..., :_MOVES_A_WINDOW].split(1, -1):
            windows = self._reinsert(windows, player)

        def placed(middle: Tensor) -> Tensor:
            return torch.cat([self.orders[:, :start], middle.flatten(1), self.orders[:, stop:]], 1)

        log_ratio = self.penalty.new_zeros(before.shape[:-1])
        if not self.setting.equal_lam:
            gain = self._stages(self.orders)[1] - self._stages(placed(windows))[1]
            log_ratio = gain[:, start:stop].unflatten(-1, (count, width))[..., :-1].sum(-1)
        accepted = self.uniform(*log_ratio.shape).log() < log_ratio
        self.orders = placed(torch.where(accepted.unsqueeze(-1), windows, before))
        return accepted

    def _turn(self, groups: Tensor) -> None:
        """Rotate some groups of one size within their slots, as the compiled chain does."""
        count, size = groups.shape
        first, many = self.host.randrange(count), 1 << self.host.randrange(count.bit_length())
        slots = self.orders.argsort(-1)[:, groups.roll(first, 0)[:many]].sort(-1).values
        players = self.orders.gather(-1, slots.flatten(1)).view(slots.shape)
        energy = self.net[players].cumsum(-1) - self.net[players]
        cut = gumbel_max(energy.amin(-1, keepdim=True) - energy, self.generator).unsqueeze(-1)
        turned = players.gather(-1, (torch.arange(size, device=cut.device) + cut) % size)
        proposal = self.orders.scatter(-1, slots.flatten(1), turned.flatten(1))
        log_ratio = self.log_weight(proposal) - self.log_weight(self.orders)
        accepted = self.uniform(len(proposal)).log() < log_ratio + energy.gather(-1, cut).sum(
            (1, 2)
        )
        self.orders = torch.where(accepted.unsqueeze(-1), proposal, self.orders)

    def sweep(self) -> None:
        self._move_windows(self.host.choice(self.widths[:-1] or self.widths))
        self._move_windows(self.widths[-1])
        if self.groups:
            self._turn(self.host.choice(self.groups))

    def adapt(self) -> int:
        """Double the longest window while enough of them are accepted."""
        while not self.setting.equal_lam and self.widths[-1] < self.setting.n:
            width = min(2 * self.widths[-1], self.setting.n)
            if (
                sum(self._move_windows(width).double().mean() for _ in range(2))
                < 2 * _LOWEST_ACCEPTANCE
            ):
                break
            self.widths = [*self.widths, width]
        return len(self.widths)

    def on(self, setting: Setting) -> TorchInsertions:
        """Chains of the same kind, at the same orders, for another setting."""
        return type(self)(setting, self.orders)
