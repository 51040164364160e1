"""What all Markov chains share: warming up, choosing the thinning, and reporting."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpasv_torch._compiled import run_threads, split_rows
from gpasv_torch.distributions.lattice import MAX_PLAYERS
from gpasv_torch.distributions.samplers.diagnostics import (
    R_HAT_LIMIT,
    Monitor,
    SamplerDiagnostics,
    autocorrelation,
    position_sums,
    positions_of,
)
from gpasv_torch.distributions.samplers.streams import OrderStream
from gpasv_torch.distributions.setting import Setting

PILOT_ROUNDS = 32
# Draws pass as independent once the typical and the slowest player are this little correlated.
_TYPICAL_CORRELATION = 0.12
_WORST_CORRELATION = 0.8
_CLOSE_ENOUGH = 1.15
_LONGEST_PILOT = 4 * PILOT_ROUNDS


class Chains(ABC):
    """A batch of chains: their orders, their random state, and a sweep that moves them."""

    name: str
    orders: Any
    # Rough nanoseconds of one chain's sweep. Tuning goes by this and never by a clock, so that
    # a seed gives the same draws on a busy machine.
    cost: float

    @abstractmethod
    def reseed(self, seed: int) -> None: ...

    @abstractmethod
    def run(self, rounds: int, thin: int) -> Tensor:
        """Record the orders after every ``thin`` sweeps: ``(rounds, chains, n)``."""

    def adapt(self) -> int:
        """Tune the proposals before any draw is kept. Returns the sweeps that this took."""
        return 0

    def fork(self, seed: int) -> Self:
        twin = copy.copy(self)
        twin.orders = copy.deepcopy(self.orders)
        twin.reseed(seed)
        return twin


class CompiledChains(Chains):
    """Chains in numba kernels, each with its own random stream, shared out among threads."""

    orders: np.ndarray

    def reseed(self, seed: int) -> None:
        self.states = np.random.SeedSequence(seed).generate_state(len(self.orders), np.uint64)

    @abstractmethod
    def _advance(self, chains: slice, thin: int, out: np.ndarray) -> None:
        """Fill ``out``, of shape ``(chains, rounds, n)``."""

    def run(self, rounds: int, thin: int) -> Tensor:
        out = np.empty((len(self.orders), rounds, self.orders.shape[-1]), dtype=np.int64)
        run_threads(
            lambda chains: self._advance(chains, thin, out[chains]),
            split_rows(len(out), self.cost * rounds * thin),
        )
        return torch.from_numpy(np.ascontiguousarray(out.transpose(1, 0, 2)))


class TorchChains(Chains):
    """Chains as one batched tensor on any device."""

    orders: Tensor

    def reseed(self, seed: int) -> None:
        self.generator = torch.Generator(self.orders.device).manual_seed(seed)

    def uniform(self, *shape: int) -> Tensor:
        device = self.orders.device
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=device)

    @abstractmethod
    def sweep(self) -> None: ...

    def run(self, rounds: int, thin: int) -> Tensor:
        recorded = []
        for _ in range(rounds):
            for _ in range(thin):
                self.sweep()
            recorded.append(self.orders)
        return torch.stack(recorded)


@dataclass(frozen=True)
class Warm:
    """Chains after their pilot run, and what it showed."""

    chains: Chains
    burn_in: int
    thin: int
    rounds: int
    r_hat: float
    efficiency: float  # Effective draws a draw.
    shortfall: float  # How many times longer the thinning should be.

    @property
    def is_mixed(self) -> bool:
        return self.r_hat <= R_HAT_LIMIT and self.shortfall <= _CLOSE_ENOUGH


def work_limit(n: int) -> float:
    """Rough nanoseconds that one pilot run may take before it gives up."""
    return min(1.5e11, 3e9 + 8e7 * n)


def _shortfall(correlation: float, target: float) -> float:
    return math.log(target) / math.log(min(max(correlation, 1e-6), 0.999))


def _watch(
    chains: Chains, thin: int, burn_in: int, rounds: int, kept: Tensor | None = None
) -> tuple[Warm, Tensor]:
    """Run more rounds, and judge them after those ``kept``. Also returns the positions judged,
    which are too large to stay in a ``Warm``."""
    positions, monitor = positions_of(chains.run(rounds, thin)), Monitor()
    if kept is not None:
        positions = torch.cat([kept, positions])
    monitor.add(positions)
    # Two lags, since a player that travels steadily can look uncorrelated at one of them.
    lags = torch.stack([autocorrelation(positions, lag) for lag in (1, 2)])
    shortfall = max(
        _shortfall(float(lags.mean(1).abs().max()), _TYPICAL_CORRELATION),
        _shortfall(float(lags.abs().max()), _WORST_CORRELATION),
    )
    burn_in += rounds * thin
    return Warm(chains, burn_in, thin, len(positions), *monitor.figures(), shortfall), positions


def pilot(chains: Chains, thin: int, burn_in: int = 0, rounds: int = PILOT_ROUNDS) -> Warm:
    return _watch(chains, thin, burn_in, rounds)[0]


def warm_up(chains: Chains, limit: float, burn_in: int, give_up_if_stuck: bool = False) -> Warm:
    """Lengthen the thinning until draws look independent, or until the work limit is spent."""
    sweeps = limit / (chains.cost * len(chains.orders))
    warm, positions = _watch(chains, 1, burn_in, PILOT_ROUNDS)
    while not warm.is_mixed:
        # A few slow players can make R-hat alone high in a short run: watch for twice as long.
        # The rounds so far still count, as does every other one at twice the thinning.
        only_r_hat_is_high = warm.shortfall <= _CLOSE_ENOUGH
        if not only_r_hat_is_high:
            thin = math.ceil(warm.thin * min(4, max(1, warm.shortfall)))
            rounds, kept = warm.rounds, None
        elif warm.rounds < _LONGEST_PILOT:
            thin, rounds, kept = warm.thin, warm.rounds, positions
        else:
            thin, rounds, kept = 2 * warm.thin, warm.rounds // 2, positions[1::2]
        is_stuck = give_up_if_stuck and warm.thin >= 16 and warm.r_hat > 2
        if is_stuck or warm.burn_in - burn_in + thin * rounds > sweeps:
            break
        warm, positions = _watch(chains, thin, warm.burn_in, rounds, kept)
    return warm


def settle_thinning(warm: Warm, n: int) -> Warm:
    """Small problems are cheap enough to thin further. Stuck chains gain nothing by waiting."""
    if warm.r_hat > 2:
        return replace(warm, thin=max(1, warm.thin // 16))
    return replace(warm, thin=3 * warm.thin) if n <= MAX_PLAYERS and warm.is_mixed else warm


class ChainStream(OrderStream):
    def __init__(self, warm: Warm, setting: Setting) -> None:
        super().__init__(warm.chains.name, setting.n)
        self.num_chains, self._device = len(warm.chains.orders), setting.device
        self._warm, self._monitor = warm, Monitor()
        self._approximates_limit = setting.is_hard and bool(setting.cycles)

    def _more(self, wanted: int) -> Tensor:
        orders = self._warm.chains.run(-(-wanted // self.num_chains), self._warm.thin)
        self._monitor.add(orders, position_sums)
        return orders.flatten(0, 1).to(self._device)

    def diagnostics(self) -> SamplerDiagnostics:
        warm, doubt = self._warm, None
        # A run shorter than the pilot says less about mixing than the pilot did.
        ready = self.drawn >= warm.rounds * self.num_chains
        r_hat, efficiency = self._monitor.figures() if ready else (warm.r_hat, warm.efficiency)
        ess = max(efficiency * self.drawn, min(self.drawn, self.num_chains))
        if r_hat > R_HAT_LIMIT:
            doubt = (
                f"the {self.name} chains have not mixed (R-hat {r_hat:.2f}, about {ess:,.0f} "
                f"effective orders in {self.drawn:,}), so the draws may be biased; lower beta, "
                "or pass a sampler with a larger burn_in and thin"
            )
        elif self._approximates_limit:
            doubt = (
                "at beta=inf on a graph with cycles, chains cannot be sure that they found every "
                "order of least violation, or that their orders have it; only the subset DP can"
            )
        return SamplerDiagnostics(
            self.name, self.drawn, ess, r_hat, self.num_chains, warm.burn_in, warm.thin, doubt
        )
