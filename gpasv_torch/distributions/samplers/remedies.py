"""Warming up the chain with long moves, and what to try when its chains disagree."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from gpasv_torch.distributions.samplers.chains import Warm, pilot, warm_up, work_limit
from gpasv_torch.distributions.samplers.diagnostics import R_HAT_LIMIT
from gpasv_torch.distributions.samplers.insertion import CompiledInsertions
from gpasv_torch.distributions.samplers.population import resample_upwards
from gpasv_torch.distributions.samplers.tempering import (
    Path,
    Rung,
    Tempered,
    anneal,
    more_equal_lam,
    softer_everything,
)

# Each remedy is tried only if the work limit would buy this many plain sweeps.
_ANNEALING_SWEEPS = 1500
_TEMPERING_SWEEPS = 2000
TEMPERING_WORK = 5  # In multiples of that limit.
_SMALL = 64  # Up to this many players the full ladder is cheap.


def _temper(known: Mapping[float, Rung], path: Path, plain: Warm, limit: float) -> Warm:
    ladder = Tempered({level: rung.fork(2) for level, rung in known.items()}, path, 3)
    tempered = warm_up(ladder, TEMPERING_WORK * limit, plain.burn_in + ladder.adapt())
    better = tempered.r_hat <= R_HAT_LIMIT or tempered.r_hat < min(1.5, plain.r_hat)
    return tempered if better else plain


def _weigh_modes_of_lam(chains: CompiledInsertions, limit: float, burn_in: int) -> Warm:
    crowd, rungs = resample_upwards(chains, 4)
    # The crowd misses a mode that only the real λ makes heavy. If the earlier chains found better
    # orders than it did, some go on from those, so that such a mode shows as a disagreement.
    earlier = chains.log_weight(chains.orders)
    best = earlier.argsort()[::-1][: max(1, len(earlier) // 4)]
    rivals = chains.orders[best[earlier[best] > crowd.log_weight(crowd.orders).mean()]]
    rungs[1.0].orders[len(earlier) - len(rivals) :] = rivals
    # A cycle can drift slowly within one mode, and plain sweeps cost far less than tempered.
    warm = warm_up(rungs[1.0], 3 * limit, burn_in, give_up_if_stuck=True)
    if warm.r_hat <= R_HAT_LIMIT:
        # A few chains can agree and yet miss a lesser mode that the crowd still holds, so give
        # one of them the crowd's oddest order, and see whether it finds its way back.
        top, places = rungs[1.0], crowd.orders.argsort(1)
        oddness = np.square((places - places.mean(0)) / (places.std(0) + 1)).mean(1)
        top.orders[0] = crowd.orders[oddness.argmax()]
        top.run(1, 8 * warm.thin)
        warm = pilot(top, warm.thin, warm.burn_in, warm.rounds)
        if warm.r_hat <= R_HAT_LIMIT:
            return warm
    levels = np.append(np.array(list(rungs))[:-1:2], 1.0)
    return _temper(rungs, more_equal_lam(chains.setting)._replace(levels=levels), warm, limit)


def _keep_least_violation(chains: Any) -> None:
    """At β = ∞, an order that violates more than another chain's is outside the support."""
    weights = torch.as_tensor(chains.log_weight(chains.orders))
    most_from_lam = chains.setting.n * (1 - float(chains.setting.log_lam.min()))
    best = (weights >= weights.max() - most_from_lam).nonzero().flatten().tolist()
    chains.orders = chains.orders[[best[chain % len(best)] for chain in range(len(weights))]]


def warm_up_with_remedies(chains: Rung, may_temper: bool) -> Warm:
    setting, limit = chains.setting, work_limit(chains.setting.n)
    burn_in, sweeps = chains.adapt(), limit / (chains.cost * len(chains.orders))
    if setting.is_hard and setting.cycles:
        burn_in += anneal(chains, 0) if sweeps >= _ANNEALING_SWEEPS else 0
        _keep_least_violation(chains)
    # Without cycles, chains that disagree are usually slow and not stuck, so waiting is cheaper.
    warm = warm_up(chains, limit, burn_in, give_up_if_stuck=bool(setting.cycles))
    if warm.r_hat <= R_HAT_LIMIT or sweeps < _ANNEALING_SWEEPS:
        return warm
    burn_in, is_large = warm.burn_in + anneal(chains, 1), setting.n > _SMALL
    may_temper = may_temper and sweeps >= _TEMPERING_SWEEPS
    lam_shapes_modes = setting.cycles and not setting.equal_lam and not setting.is_hard
    if may_temper and is_large and lam_shapes_modes and isinstance(chains, CompiledInsertions):
        return _weigh_modes_of_lam(chains, limit, burn_in)
    warm = warm_up(chains, limit, burn_in, give_up_if_stuck=bool(setting.cycles))
    # Cooled chains may agree and yet miss a lesser mode, so temper anyway where that is cheap.
    if may_temper and (warm.r_hat > R_HAT_LIMIT or (setting.cycles and not is_large)):
        return _temper({0.0: chains}, softer_everything(setting), warm, limit)
    return warm
