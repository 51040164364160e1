"""The pooled estimator where the DP knows every coefficient: sample coalitions, not orders.

With f the surrogate, and q(S) the chance that S is in the pool, the estimate is

    Σ_{S not in pool} c f  +  Σ_{S in pool} c (U + (1/q - 1) r),

where r(S) is U(S) less the prediction of a surrogate fitted without S. For a given covariance
this is unbiased however poor the surrogate is.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpasv_torch.inference.errors import root_of, small_sample_factor
from gpasv_torch.inference.estimate import Estimate, Estimator
from gpasv_torch.inference.exact import relevant_subsets
from gpasv_torch.inference.pooled.surrogate import MAX_TRAINING, Surrogate

_CHUNK = 1 << 15
_FEW_CALLS_A_PLAYER = 6
_TUNED_WEIGHTS = 10  # About as many covariances as end up with any weight.


def _as_words(subsets: np.ndarray) -> np.ndarray:
    return np.stack([subsets, np.zeros_like(subsets)], axis=1).astype(np.uint64)


class PooledCoalitions(Estimator):
    @property
    def least_calls(self) -> int:
        return min(2**self.n, self.n + 2)

    def _coefficients(self, member: int, subsets: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        lattice = self.parameters.lattice(member)
        for start in range(0, len(subsets), _CHUNK):
            some = lattice.setting.tensor(subsets[start : start + _CHUNK])
            yield slice(start, start + _CHUNK), lattice.coefficients(some).cpu().numpy()

    def prepare(self) -> None:
        self._subsets = relevant_subsets(self.parameters)
        squares = np.zeros(len(self._subsets))
        for member in range(self.settings):
            for rows, coefficients in self._coefficients(member, self._subsets):
                squares[rows] += np.einsum("si,si->s", coefficients, coefficients)
        self._weight = np.sqrt(squares)
        # The two ends fix the values' sum, so they come first.
        self._weight[[0, -1]] = 1e200
        # Priority sampling: a fixed uniform number for each coalition, whatever the budget.
        uniform = 1 - np.random.default_rng(self.seed).random(1 << self.n)
        self._rank = uniform[self._subsets] / self._weight
        self._pool, self._worth = np.empty(0, np.int64), np.empty(0)

    def buy(self) -> None:
        count = int(min(self.ledger.budget, len(self._subsets)))
        ranked = np.argpartition(self._rank, min(count, len(self._rank) - 1))[: count + 1]
        ranked = ranked[np.argsort(self._rank[ranked])]
        self._threshold = self._rank[ranked[count]] if count < len(ranked) else np.inf
        bought = self.ledger.of_subsets(self._subsets[ranked[len(self._pool) : count]])
        self._pool, self._worth = ranked[:count], np.concatenate([self._worth, bought])

    def unseen_risk(self) -> float:
        return 0.0 if len(self._pool) >= min(len(self._subsets), 256, 20 * self.n) else np.inf

    def corrected(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A game whose exact value is the estimate; the pool's residuals; and each 1/q - 1."""
        worth, trained = self._worth - self._worth[0], self._pool[:MAX_TRAINING]
        odds = np.maximum(1 / (self._weight * self._threshold) - 1, 0)
        game, residuals = np.zeros(len(self._subsets)), np.zeros(len(worth))
        if len(self._pool) < len(self._subsets):
            surrogate = Surrogate(_as_words(self._subsets[trained]), worth[:MAX_TRAINING], self.n)
            game = surrogate(_as_words(self._subsets))
            residuals = worth - game[self._pool]
            residuals[:MAX_TRAINING] = surrogate.residuals_left_out()
        game[self._pool] = worth + odds[self._pool] * residuals
        return game, residuals, odds

    def _summary(
        self, member: int, game: np.ndarray, residuals: np.ndarray, odds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, exposure = np.zeros(self.n), np.zeros(self.n)
        for rows, coefficients in self._coefficients(member, self._subsets):
            values += np.einsum("si,s->i", coefficients, game[rows])
            exposure += np.einsum("si,si,s->i", coefficients, coefficients, odds[rows])
        sampled = np.concatenate(
            [c for _, c in self._coefficients(member, self._subsets[self._pool])]
        )
        sampled *= np.sqrt(odds[self._pool] * (1 + odds[self._pool]))[:, None]
        errors = sampled * residuals[:, None]
        seen = np.square(errors).sum(0)
        # A player's own few residuals may be small by luck, so they cannot claim less variance
        # than the setting's typical residual would give. With none, any residual stands in.
        mass = np.square(sampled).sum()
        typical = seen.sum() / mass if mass > 0 else np.square(residuals[2:]).sum() / len(residuals)
        # Satterthwaite: a variance that rests on a few large terms has few degrees of freedom.
        shares = np.square(errors) / (seen + 1e-300)
        degrees = np.maximum(3, 2 / (np.square(shares).sum(0) + 1e-9))
        stderr = np.sqrt(np.maximum(seen, typical * exposure)) * small_sample_factor(degrees)
        # The covariance was tuned on these same calls, which flatters their residuals a little.
        stderr *= np.sqrt(1 + 2 * _TUNED_WEIGHTS / len(residuals))
        return values, stderr, root_of(errors)

    def estimate(self) -> Estimate:
        corrected = self.corrected()
        estimate = Estimate.of(self._summary(member, *corrected) for member in range(self.settings))
        estimate.diagnostics["certain_coalitions"] = int((corrected[2][self._pool] == 0).sum())
        if len(self._pool) < min(len(self._subsets), _FEW_CALLS_A_PLAYER * self.n):
            estimate.doubts.append(
                f"{len(self._pool)} calls are few for {self.n} players, so the standard errors "
                "are rough"
            )
        return estimate
