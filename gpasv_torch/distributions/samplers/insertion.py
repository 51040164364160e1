"""The chain with long moves, in numba: its tables, and the tuning of its proposals."""

from __future__ import annotations

import numpy as np

from gpasv_torch.distributions.samplers.chains import CompiledChains
from gpasv_torch.distributions.samplers.moves import sweeps
from gpasv_torch.distributions.samplers.moves.dense import dense_tables
from gpasv_torch.distributions.samplers.moves.rotation import LARGE_GROUP, cycle_groups
from gpasv_torch.distributions.samplers.moves.sparse import sparse_tables
from gpasv_torch.distributions.setting import Setting
from gpasv_torch.distributions.stage_kernels import score_orders, sparse_stages

_TARGET_ACCEPTANCE = 0.45
_ADAPTATIONS = 12
_TURNS_OF_LARGE_GROUPS = 8


class CompiledInsertions(CompiledChains):
    """``orders`` are in the numbering of ``setting``; ``labels`` turns that into the user's."""

    name = "insertion"

    def __init__(self, setting: Setting, orders: np.ndarray, labels: np.ndarray) -> None:
        self.setting, self.orders, self.labels, n = setting, orders, labels, setting.n
        self.groups = cycle_groups(setting)
        self.dense = dense_tables(setting) if setting.is_dense else None
        self.sparse = None if setting.is_dense else sparse_tables(setting)
        largest = max(map(len, setting.cycles), default=0)
        turns = _TURNS_OF_LARGE_GROUPS if largest > LARGE_GROUP else min(largest, 1)
        self.tuning = sweeps.Tuning(np.full(n, 1 / 16), np.zeros(n), np.zeros((3, n)), turns)
        self.accepted = np.zeros(orders.shape)
        self.cost = self._rough_cost()

    def _rough_cost(self) -> float:
        n, edges = self.setting.n, self.setting.penalty.nnz
        if self.sparse is not None:
            moves, zeta = 100 * n + 100 * edges, 150 * n + 100 * edges
        else:
            travel = np.abs(np.diff(self.orders.argsort(1), axis=0)).mean()
            travel = (
                travel if self.setting.equal_lam else min(travel, 1 / self.tuning.hardness.mean())
            )
            moves, zeta = n * (60 + 6 * travel), 80 * n + min(2 * edges, 250 * n)
        return moves if self.setting.equal_lam else 2 * moves + (2 + self.tuning.turns) * zeta

    def _advance(self, chains: slice, thin: int, out: np.ndarray) -> None:
        tables = self.groups, self.dense, self.sparse, self.labels
        shared = self.orders[chains], self.states[chains], *tables, thin, out
        if self.setting.equal_lam:
            sweeps.free_sweeps(*shared)
        else:
            model = self.setting.into, self.setting.log_lam, self.tuning
            sweeps.corrected_sweeps(*shared, *model, self.accepted[chains])

    def _measure_stages(self) -> np.ndarray:
        """The chains' mean log ζ, log Σg and newcomer's share, by stage."""
        stages = np.empty((len(self.orders), 3, self.setting.n))
        for order, own in zip(self.orders, stages, strict=True):
            sparse_stages(order, self.setting.into, self.setting.log_lam, own[0], own[1:])
        return stages.mean(0)

    def adapt(self) -> int:
        if self.setting.equal_lam:
            return 0
        stages, hardness, length = self._measure_stages(), self.tuning.hardness, 3
        for step in range(_ADAPTATIONS):
            if self.sparse is not None or step % 4 == 3:
                stages = (stages + self._measure_stages()) / 2
            log_zeta, log_plain, share = stages
            rates = np.exp(np.minimum([-log_zeta, -log_zeta - log_plain, -log_plain], 600))
            self.tuning = self.tuning._replace(
                hardness=hardness, slope=share * rates[0], typical=np.stack([log_zeta, *rates[1:]])
            )
            self.accepted[:] = 0
            self.run(1, length)
            rate = self.accepted.mean(0) / (length * sweeps.WINDOW_PASSES)
            hardness = hardness * np.exp(2 * (_TARGET_ACCEPTANCE - rate))
            hardness = np.clip(hardness, 0.1 / self.setting.n, 0.4)
        self.cost = self._rough_cost()
        return _ADAPTATIONS * length

    def log_weight(self, orders: np.ndarray) -> np.ndarray:
        paid, soft = score_orders(orders, self.setting.into, self.setting.log_lam)
        return soft - paid

    def on(self, setting: Setting) -> CompiledInsertions:
        """Chains of the same kind, at the same orders, for another setting."""
        return type(self)(setting, self.orders.copy(), self.labels)
