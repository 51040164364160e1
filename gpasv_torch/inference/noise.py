"""The error that a noisy utility adds to estimators that work on orders.

A coalition's noise is drawn once, however many orders pass through it, so the spread between
orders misses Σ c(S)² Var U(S). Utility-free orders give the coefficients c.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from gpasv_torch.inference.errors import root_of
from gpasv_torch.inference.estimate import Estimate, Estimator
from gpasv_torch.inference.keys import CoalitionIndex

_FREE_PREFIXES = 400_000  # Too few would only overstate the error.
_PURPOSE = 7


def add_utility_noise(estimate: Estimate, estimator: Estimator) -> None:
    ledger, n = estimator.ledger, estimator.n
    known = ledger.variances()
    typical = known.sum() / max(1, np.count_nonzero(known))
    for member, stream in enumerate(estimator.open_streams(_PURPOSE)):
        orders = stream.draw(max(1000, _FREE_PREFIXES // n)).cpu().numpy()
        index = CoalitionIndex(n)
        numbers = index.number(index.prefix_keys(orders))
        bought = ledger.purchase_numbers(index.known)
        spreads = np.sqrt(np.where(bought < 0, typical, known[bought])) / len(orders)
        joined, left = (
            sparse.csr_array((spreads[rows], (rows, orders.ravel())), (index.size, n))
            for rows in (numbers[:, 1:].ravel(), numbers[:, :-1].ravel())
        )
        errors = joined - left
        estimate.stderr[member] = np.sqrt(estimate.stderr[member] ** 2 + errors.power(2).sum(0))
        estimate.error_roots[member] = root_of(
            np.vstack([estimate.error_roots[member], root_of(errors)])
        )
