"""Estimating log Z past the DP's limit.

An *anchor* is a sample of one setting whose log Z was found by bridge sampling along a path from a
known one. Near an anchor, log Z is a reweighting of that fixed sample: smooth, cheap, and with the
exact gradient of its own value, which is what NUTS needs. A Pyro model builds a new distribution at
every step, so the last few anchors are kept for the whole process.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special

from gpasv_torch._compiled import child_seed
from gpasv_torch.distributions.samplers.chains import pilot, warm_up, work_limit
from gpasv_torch.distributions.samplers.diagnostics import R_HAT_LIMIT
from gpasv_torch.distributions.samplers.insertion import CompiledInsertions
from gpasv_torch.distributions.setting import Setting
from gpasv_torch.distributions.stage_kernels import score_orders

_CHAINS = 32
_PATH_ROUNDS = 16
_ANCHOR_ROUNDS = 64
_KEPT_ANCHORS = 8
_MOST_STEPS = 400
# Standard deviations of log weights: for a step of a path, and for reweighting an anchor.
_STEP_SPREAD = 1.2
_REACH = 1.0


def _log_weights(setting: Setting, orders: np.ndarray) -> np.ndarray:
    paid, soft = score_orders(orders.reshape(-1, setting.n), setting.into, setting.log_lam)
    return (soft - paid).reshape(orders.shape[:-1])


def _log_mean(logs: np.ndarray) -> tuple[float, np.ndarray]:
    """Of ``(rounds, chains)`` log weights; and each chain's relative departure from that mean."""
    mean = float(special.logsumexp(logs) - math.log(logs.size))
    return mean, np.exp(logs - mean).mean(0) - 1


@dataclass(frozen=True, eq=False)
class Anchor:
    setting: Setting
    orders: np.ndarray  # (rounds, chains, n)
    own_weights: np.ndarray
    log_z: float
    variance: float
    is_mixed: bool = True

    def ratios(self, setting: Setting, rounds: int | None = None) -> np.ndarray:
        return _log_weights(setting, self.orders[:rounds]) - self.own_weights[:rounds]

    def distance(self, setting: Setting) -> float:
        """A frozen sample's ratios are even for any setting, so its mean must not move much
        either, or the setting's weight lies elsewhere."""
        ratios = self.ratios(setting, 4)
        loosened = (
            (self.setting.penalty - setting.penalty).max(),
            np.ptp(self.setting.log_lam - setting.log_lam),
        )
        return max(float(ratios.std()), *(float(change) / 2 for change in loosened))

    def stderr(self, ratios: np.ndarray) -> float:
        return math.sqrt(self.variance + _log_mean(ratios)[1].var(ddof=1) / _CHAINS)


def _root(target: Setting) -> Anchor:
    """With no edges and equal λ, all orders have weight 1."""
    free = replace(target, weights=0 * target.edges, beta=0.0, log_lam=np.zeros(target.n))
    orders = np.random.default_rng(0).random((_PATH_ROUNDS, _CHAINS, target.n)).argsort(-1)
    return Anchor(free, orders, np.zeros(orders.shape[:-1]), math.lgamma(target.n + 1), 0.0)


def _between(start: Setting, target: Setting, share: float) -> Setting:
    if share == 1:
        return target
    log_lam = (1 - share) * start.log_lam + share * target.log_lam
    weights = (1 - share) * start.penalty + share * target.penalty
    return replace(target, weights=weights, beta=1.0, log_lam=log_lam - log_lam.max())


def _bridge(start: Anchor, target: Setting) -> Anchor:
    here, share, stride, thin = start, 0.0, 1.0, 2
    # Chains run through all steps, so their errors are added up before they are squared.
    departures, is_mixed = np.zeros(_CHAINS), start.is_mixed
    for step in range(_MOST_STEPS):
        stride = 1.0 if step == _MOST_STEPS - 1 else 2 * stride
        while True:
            setting = _between(start.setting, target, min(1.0, share + stride))
            spread = float(here.ratios(setting, 4).std())
            if spread <= _STEP_SPREAD or step == _MOST_STEPS - 1:
                break
            stride = min(stride, 1 - share) * max(0.05, min(0.7, _STEP_SPREAD / spread))
        share = min(1.0, share + stride)
        chains = CompiledInsertions(setting, here.orders[-1].astype(np.int32), np.arange(target.n))
        chains.reseed(child_seed(0, step))
        chains.adapt()
        if share == 1:
            warm = warm_up(chains, work_limit(target.n), 0)
            thin, is_mixed = warm.thin, is_mixed and warm.r_hat <= R_HAT_LIMIT
        else:
            thin = int(np.clip(thin * min(2, max(0.5, pilot(chains, thin).shortfall / 2)), 1, 16))
        orders = chains.run(_ANCHOR_ROUNDS if share == 1 else _PATH_ROUNDS, thin).numpy()
        there = Anchor(setting, orders.astype(np.int32), _log_weights(setting, orders), 0.0, 0.0)
        # The geometric bridge: both samples meet halfway.
        (up, up_departures), (down, down_departures) = (
            _log_mean(a.ratios(b.setting) / 2) for a, b in ((here, there), (there, here))
        )
        departures += up_departures - down_departures
        here = replace(there, log_z=here.log_z + up - down)
        if share == 1:
            break
    variance = start.variance + departures.var(ddof=1) / _CHAINS
    return replace(here, variance=variance, is_mixed=is_mixed and spread <= _STEP_SPREAD)


_anchors: list[Anchor] = []


def anchor_for(setting: Setting) -> Anchor:
    """The anchor used last if it is near enough, so that a run keeps to one smooth estimate."""
    if setting.is_hard and setting.cycles:
        raise ValueError("log Z cannot be estimated at beta=inf with cycles; use a finite beta")
    setting, distances = replace(setting, device=torch.device("cpu")), {}
    for anchor in [known for known in _anchors if known.setting.n == setting.n]:
        distances[anchor] = anchor.distance(setting)
        if distances[anchor] <= _REACH:
            break
    else:
        near = [known for known, distance in distances.items() if distance < 8 and known.is_mixed]
        anchor = _bridge(min(near, key=distances.__getitem__) if near else _root(setting), setting)
    _anchors[:] = [anchor, *(known for known in _anchors if known is not anchor)][:_KEPT_ANCHORS]
    return anchor
