"""The samplers that a user can ask for, and which route each takes for a setting."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpasv_torch._checks import check_choice, count_argument
from gpasv_torch._compiled import child_seed
from gpasv_torch.distributions.lattice import Lattice, too_many_players
from gpasv_torch.distributions.samplers import starts
from gpasv_torch.distributions.samplers.adjacent import CompiledSwaps, TorchSwaps
from gpasv_torch.distributions.samplers.chains import (
    Chains,
    ChainStream,
    Warm,
    pilot,
    settle_thinning,
    warm_up,
    work_limit,
)
from gpasv_torch.distributions.samplers.exact import exact_route
from gpasv_torch.distributions.samplers.insertion import CompiledInsertions
from gpasv_torch.distributions.samplers.insertion_torch import TorchInsertions
from gpasv_torch.distributions.samplers.remedies import TEMPERING_WORK, warm_up_with_remedies
from gpasv_torch.distributions.samplers.streams import IndependentStream, OrderStream
from gpasv_torch.distributions.samplers.tempering import (
    Rung,
    Tempered,
    softer_everything,
)
from gpasv_torch.distributions.setting import Setting

# The pilot's result is kept for later calls, so it cannot depend on the first caller's seed.
_PILOT_SEED = 0


class Sampler(ABC):
    @abstractmethod
    def _open(self, setting: Setting, lattice: Callable[[], Lattice], seed: int) -> OrderStream: ...


@dataclass(frozen=True)
class _ExactOr(Sampler):
    fallback: Sampler | None

    def _open(self, setting: Setting, lattice: Callable[[], Lattice], seed: int) -> OrderStream:
        route = exact_route(setting, lattice)
        if route is not None:
            return IndependentStream("exact", setting.n, route, seed)
        if self.fallback is None:
            raise too_many_players(setting.n, "sampler='exact' on this graph", "use sampler='auto'")
        return self.fallback._open(setting, lattice, seed)


@dataclass(frozen=True, kw_only=True)
class _ChainSampler(Sampler):
    num_chains: int | None = None
    burn_in: int | None = None
    thin: int | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, ("auto", "torch"))
        for name, minimum in (("num_chains", 2), ("burn_in", 0), ("thin", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, count_argument(name, getattr(self, name), minimum))

    def _in_torch(self, setting: Setting) -> bool:
        # The torch chains hold n by n tables, so a large sparse graph is better off on the CPU.
        return self.backend == "torch" or (setting.device.type != "cpu" and setting.is_dense)

    def _count(self, setting: Setting) -> int:
        return self.num_chains or (32 if setting.n <= 128 or self._in_torch(setting) else 16)

    @abstractmethod
    def _start(self, setting: Setting, seed: int) -> Chains: ...

    def _tune(self, setting: Setting) -> Warm:
        chains = self._start(setting, _PILOT_SEED)
        work = TEMPERING_WORK if isinstance(chains, Tempered) else 1
        return warm_up(chains, work * work_limit(setting.n), chains.adapt())

    def _open(self, setting: Setting, lattice: Callable[[], Lattice], seed: int) -> OrderStream:
        if self.burn_in is not None and self.thin is not None:
            chains = self._start(setting, seed)
            chains.adapt()
            if self.burn_in:
                chains.run(1, self.burn_in)
            # A copy runs ahead, so that even a short run has figures to report.
            warm = pilot(chains.fork(child_seed(seed, 1)), self.thin)
            return ChainStream(replace(warm, chains=chains, burn_in=self.burn_in), setting)
        if self not in setting.prepared:
            setting.prepared[self] = settle_thinning(self._tune(setting), setting.n)
        warm = setting.prepared[self]
        # Long enough for calls that share the pilot's orders to forget them.
        extra = 4 * warm.thin if self.burn_in is None else max(self.burn_in, 4 * warm.thin)
        chains = warm.chains.fork(seed)
        chains.run(1, extra)
        thin = self.thin or warm.thin
        efficiency = warm.efficiency * min(1, thin / warm.thin)
        return ChainStream(
            replace(
                warm, chains=chains, burn_in=warm.burn_in + extra, thin=thin, efficiency=efficiency
            ),
            setting,
        )


@dataclass(frozen=True, kw_only=True)
class AdjacentSwap(_ChainSampler):
    """The paper's chain: a greedy start, then Metropolis-Hastings swaps of neighbours.

    A sweep proposes each of the n - 1 neighbouring pairs once.

    :param num_chains: 16 or 32 by default. Standard errors come from their spread.
    :param burn_in: sweeps before the first draw; a pilot run decides by default.
    :param thin: sweeps between a chain's draws; a pilot run decides by default.
    :param backend: ``"auto"`` uses numba for CPU tensors and torch elsewhere; ``"torch"``
        always uses torch.
    """

    def _start(self, setting: Setting, seed: int) -> Chains:
        count = self._count(setting)
        chains: Chains
        if self._in_torch(setting):
            chains = TorchSwaps(setting, starts.greedy_starts_torch(setting, count, seed))
        else:
            chains = CompiledSwaps(setting, starts.greedy_starts(setting, count, seed))
        chains.reseed(child_seed(seed, 0))
        return chains


@dataclass(frozen=True, kw_only=True)
class Insertion(_ChainSampler):
    """The chain with long moves: players jump to new places, and cycles turn as a whole.

    A sweep moves every player once or twice. It takes the options of :class:`AdjacentSwap`, and:

    :param tempering: whether softer copies of the graph run alongside, to carry orders between
        modes. By default they do if the pilot run does not mix without them.
    """

    tempering: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tempering not in (None, True, False):
            raise ValueError(f"tempering must be True, False or None, got {self.tempering!r}")

    def _plain(self, setting: Setting, seed: int) -> Rung:
        in_torch = self._in_torch(setting)
        orders = starts.spread_starts(setting, self._count(setting), seed, in_torch)
        chains: Rung
        if in_torch:
            chains = TorchInsertions(setting, orders)
        else:
            # Numbering players by their usual place keeps each move's numbers close in memory.
            labels = orders.argsort(1).sum(0).argsort(kind="stable")
            renumbered = labels.argsort().astype(np.int32)[orders]
            chains = CompiledInsertions(setting.among(labels), renumbered, labels)
        chains.reseed(child_seed(seed, 4))
        return chains

    def _start(self, setting: Setting, seed: int) -> Chains:
        chains = self._plain(setting, seed)
        if not (self.tempering and setting.penalty.nnz):
            return chains
        chains.adapt()
        return Tempered({0.0: chains}, softer_everything(chains.setting), child_seed(seed, 5))

    def _tune(self, setting: Setting) -> Warm:
        if self.tempering or not setting.penalty.nnz:
            return super()._tune(setting)
        return warm_up_with_remedies(self._plain(setting, _PILOT_SEED), self.tempering is None)


_NAMED: dict[str, Sampler] = {
    "auto": _ExactOr(Insertion()),
    "exact": _ExactOr(None),
    "insertion": Insertion(),
    "adjacent_swap": AdjacentSwap(),
}


def resolve_sampler(sampler: str | Sampler) -> Sampler:
    if isinstance(sampler, Sampler):
        return sampler
    check_choice("sampler", sampler, _NAMED)
    return _NAMED[sampler]
