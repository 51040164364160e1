"""Annealing and parallel tempering: softer priorities carry orders from one mode to another."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpasv_torch._compiled import child_seed
from gpasv_torch.distributions.samplers.chains import Chains
from gpasv_torch.distributions.samplers.insertion import CompiledInsertions
from gpasv_torch.distributions.samplers.insertion_torch import TorchInsertions
from gpasv_torch.distributions.setting import Setting

Rung = CompiledInsertions | TorchInsertions

_COOLING_STEPS = 24
_COOLING_SWEEPS = 32
_MOST_RUNGS = 48
_PLACEMENTS = 3
_TRIAL_SWEEPS = 16
_SWEEPS_A_SWAP = 3
_CALL_COST = 2e4  # Python's share of a rung's work, in rough nanoseconds a chain.


class Path(NamedTuple):
    """Settings from easy to real. The last of ``levels`` stands for the real one."""

    setting_at: Callable[[float], Setting]
    levels: np.ndarray


def softer_everything(setting: Setting, rungs: int = 12) -> Path:
    """Log scales from where nothing holds any player, to where edges are rigid, then 0."""
    softest = min(0.5, 2 / max(setting.strongest_pull, -setting.log_lam.min()))
    rigid = max(softest, min(1.0, 300 / np.median(setting.penalty.data)))
    levels = np.linspace(math.log(softest), math.log(rigid), rungs - 1, endpoint=False)
    return Path(lambda level: setting.softened(math.exp(level)), np.append(levels, 0))


def more_equal_lam(setting: Setting) -> Path:
    """With equal λ a cycle turns freely, so this much shorter ladder often suffices."""
    return Path(
        lambda level: replace(setting, log_lam=level * setting.log_lam), np.linspace(0, 1, 8)
    )


def anneal(chains: Rung, seed: int) -> int:
    """Restart stuck chains by melting and slowly cooling each. Returns the sweeps taken.

    A cold start can lodge in an order that is locally best and globally negligible. Cooling avoids
    most of those, but may miss a narrow mode, so a chain that had found a better one stays there.
    """
    stuck, orders, sweeps = chains.fork(seed), chains.orders, 0
    path = softer_everything(chains.setting, _COOLING_STEPS)
    for step, level in enumerate(path.levels):
        rung: Any = chains.on(path.setting_at(level)) if level else chains
        rung.orders = orders
        rung.reseed(child_seed(seed, step))
        sweeps += rung.adapt() + _COOLING_SWEEPS
        rung.run(1, _COOLING_SWEEPS)
        orders = rung.orders

    def levels(batch: Any) -> Tensor:
        batch.run(1, 2)
        return torch.as_tensor(batch.log_weight(batch.orders))

    old, new = (torch.stack([levels(batch) for _ in range(16)]) for batch in (stuck, chains))
    _exchange(chains, stuck, old.mean(0) > new.mean(0).max() + new.std(0).mean() + 1e-6)
    return sweeps


def _exchange(first: Any, second: Any, which: Tensor) -> None:
    one, other = torch.as_tensor(first.orders), torch.as_tensor(second.orders)
    for batch, kept, offered in ((first, one, other), (second, other, one)):
        orders = torch.where(which.unsqueeze(-1), offered, kept)
        batch.orders = orders if isinstance(batch.orders, Tensor) else orders.numpy()


class Tempered(Chains):
    """The last rung is the real distribution. Even and odd neighbours swap in turn, so that an
    order tends to keep climbing or falling, instead of wandering."""

    name = "insertion+tempering"

    def __init__(self, known: Mapping[float, Rung], path: Path, seed: int) -> None:
        """Each rung starts from the ``known`` chains whose level is nearest; the last are real."""
        self.rungs: list[Any] = list(known.values())
        self.setting_at, self.levels = path.setting_at, np.array(list(known))
        self._build(path.levels, seed)

    def _build(self, levels: np.ndarray, seed: int) -> None:
        top, known = self.rungs[-1], self.levels
        softer = [top.on(self.setting_at(level)) for level in levels[:-1]]
        for rung, level in zip(softer, levels, strict=False):
            rung.orders = self.rungs[np.abs(known - level).argmin()].fork(0).orders
        self.rungs, self.levels, self.parity = [*softer, top], levels, 0
        self.orders = top.orders
        self.cost = sum(_SWEEPS_A_SWAP * rung.cost + _CALL_COST for rung in self.rungs)
        self.reseed(seed)
        for rung in softer:
            rung.adapt()

    def reseed(self, seed: int) -> None:
        self.seed, self.generator = seed, torch.Generator(self._device).manual_seed(seed)
        for number, rung in enumerate(self.rungs):
            rung.reseed(child_seed(seed, number))

    @property
    def _device(self) -> torch.device:
        return torch.as_tensor(self.orders).device

    def fork(self, seed: int) -> Self:
        twin = copy.copy(self)
        twin.rungs = [rung.fork(seed) for rung in self.rungs]
        twin.reseed(seed)
        return twin

    def _swap(self, lower: Any, upper: Any) -> Tensor:
        """Returns each chain's chance of swapping."""
        gain = lower.log_weight(upper.orders) - lower.log_weight(lower.orders)
        gain += upper.log_weight(lower.orders) - upper.log_weight(upper.orders)
        chance = torch.as_tensor(gain).clamp(max=0).exp()
        noise = torch.rand(
            len(chance), generator=self.generator, dtype=chance.dtype, device=chance.device
        )
        _exchange(lower, upper, noise < chance)
        return chance

    def _sweep(self) -> tuple[Tensor, dict[int, Tensor]]:
        self.parity = 1 - self.parity
        pairs = list(enumerate(pairwise(self.rungs)))[self.parity :: 2]
        chances = {number: self._swap(*pair) for number, pair in pairs}
        return [rung.run(1, _SWEEPS_A_SWAP) for rung in self.rungs][-1], chances

    def run(self, rounds: int, thin: int) -> Tensor:
        recorded = []
        for _ in range(rounds):
            for _ in range(thin - 1):
                self._sweep()
            recorded.append(self._sweep()[0])
        return torch.cat(recorded)

    def adapt(self) -> int:
        """Place the rungs so that all neighbours refuse about half of their swaps."""
        for placement in range(_PLACEMENTS):
            refusals = np.full(len(self.rungs) - 1, 1.01)
            for _ in range(_TRIAL_SWEEPS):
                for number, chance in self._sweep()[1].items():
                    refusals[number] -= float(chance.mean()) * 2 / _TRIAL_SWEEPS
            barrier = np.concatenate([[0], refusals.cumsum()])
            even = np.linspace(0, barrier[-1], min(_MOST_RUNGS, 2 + math.ceil(2 * barrier[-1])))
            self._build(np.interp(even, barrier, self.levels), child_seed(self.seed, 99, placement))
        return _PLACEMENTS * _TRIAL_SWEEPS
