"""Sequential Monte Carlo from equal λ, where cycles turn freely, to the real λ.

Chains that are cooled one by one keep whichever mode they freeze into, however negligible it is by
the end. Resampling a crowd of them on the way keeps each mode at about its true share.
"""

from __future__ import annotations

import numpy as np

from gpasv_torch._compiled import child_seed
from gpasv_torch.distributions.samplers.insertion import CompiledInsertions
from gpasv_torch.distributions.samplers.tempering import more_equal_lam

_CROWD = 192
_STEP_SPREAD = 0.7  # The standard deviation of a step's log weights.
_SMALLEST_STEP = 1 / 64
_FIRST_SWEEPS = 32
_SWEEPS = 5


def _with_orders(rung: CompiledInsertions, orders: np.ndarray, seed: int) -> CompiledInsertions:
    crowd = rung.fork(seed)
    crowd.orders, crowd.accepted = orders, np.zeros(orders.shape)
    crowd.reseed(seed)
    return crowd


def resample_upwards(
    chains: CompiledInsertions, seed: int
) -> tuple[CompiledInsertions, dict[float, CompiledInsertions]]:
    """The final crowd, and chains in equilibrium at each level of the path, the last one real."""
    path, rng, count = (
        more_equal_lam(chains.setting),
        np.random.default_rng(seed),
        len(chains.orders),
    )
    rungs, level, stride = {0.0: chains.on(path.setting_at(0.0))}, 0.0, 1.0
    crowd = _with_orders(
        rungs[0.0], np.resize(chains.orders, (max(_CROWD, count), chains.setting.n)), seed
    )
    crowd.run(1, _FIRST_SWEEPS)
    size = len(crowd.orders)
    while True:
        rungs[level].orders = crowd.orders[rng.choice(size, count, replace=False)]
        if level == 1:
            return crowd, rungs
        here, stride = crowd.log_weight(crowd.orders), 2 * stride
        while True:
            ahead = min(1.0, level + stride)
            rung = rungs[level].on(path.setting_at(ahead))
            gain = rung.log_weight(crowd.orders) - here
            if gain.std() <= _STEP_SPREAD or stride <= _SMALLEST_STEP:
                break
            stride = max(_SMALLEST_STEP, 0.9 * (ahead - level) * _STEP_SPREAD / gain.std())
        level, rungs[ahead] = ahead, rung
        rung.reseed(child_seed(seed, len(rungs), 0))
        rung.adapt()
        shares = np.exp(gain - gain.max()).cumsum()
        survivors = np.searchsorted(shares, (rng.random() + np.arange(size)) / size * shares[-1])
        crowd = _with_orders(rung, crowd.orders[survivors], child_seed(seed, len(rungs), 1))
        crowd.run(1, _SWEEPS)
