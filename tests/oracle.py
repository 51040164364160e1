"""Brute force over all orders, from the paper's formulas and with none of the package's code."""

import itertools
import math
from functools import cache

import numpy as np
import torch
from scipy import stats

INF = math.inf


@cache
def all_orders(n):
    return torch.tensor(list(itertools.permutations(range(n))))


def all_coalitions(n):
    return torch.tensor([[bool(s >> k & 1) for k in range(n)] for s in range(2**n)])


def random_problem(n, cyclic=True, seed=0, density=0.5):
    """Weights are multiples of 0.25, so that exact ties occur."""
    rng = np.random.default_rng(seed)
    omega = rng.integers(1, 6, (n, n)) / 4 * (rng.random((n, n)) < density)
    np.fill_diagonal(omega, 0)
    if not cyclic:
        omega = np.triu(omega)
    elif n > 2:
        omega[[0, 1, 2], [1, 2, 0]] = 1
    shuffle = rng.permutation(n)
    return torch.tensor(omega[np.ix_(shuffle, shuffle)]), torch.tensor(rng.uniform(0.3, 5, n))


def log_weights(omega, lam, beta, orders=None):
    """Part 1 times part 2 of the definition, or the hard limit of Theorem 2."""
    orders = all_orders(len(lam)) if orders is None else orders
    total = violated = torch.zeros(len(orders), dtype=torch.float64)
    for t in range(len(lam)):
        prefix = orders[:, : t + 1]
        violation = omega[prefix[:, :, None], prefix[:, None, :]].sum(-1)
        violated = violated + violation[:, -1]
        if beta == INF:
            least = (violation <= violation.amin(-1, keepdim=True) + 1e-12).double()
            total = (
                total + (lam[prefix[:, -1]] * least.sum(-1) / (lam[prefix] * least).sum(-1)).log()
            )
        else:
            choice = (lam[prefix].log() - beta * violation).log_softmax(-1)[:, -1]
            total = total + choice + (-beta * violation).logsumexp(-1)
    return total.masked_fill(violated > violated.min() + 1e-12, -INF) if beta == INF else total


def probs(omega, lam, beta):
    return log_weights(omega, lam, beta).softmax(0)


def precedence(order_probs, n):
    positions = all_orders(n).argsort(-1)
    return torch.einsum(
        "o,oij->ij", order_probs, (positions[:, :, None] < positions[:, None]).double()
    )


def values(order_probs, table):
    """``table[s]`` is the worth of the coalition with bit mask s; it may have more columns."""
    n = len(table).bit_length() - 1
    bits = 1 << all_orders(n)
    after = bits.cumsum(-1).gather(1, all_orders(n).argsort(-1))
    return torch.tensordot(order_probs, table[after] - table[after - (1 << torch.arange(n))], 1)


class Table:
    """A game given by its table, which records what it is asked."""

    def __init__(self, table):
        self.table, self.asked = table, []

    def __call__(self, coalitions):
        masks = (coalitions.long() << torch.arange(coalitions.shape[1])).sum(-1)
        self.asked += masks.tolist()
        return self.table[masks]


def random_table(n, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=2**n))


def chi_squared_p(draws, order_probs):
    n = draws.shape[-1]
    digits = n ** torch.arange(n - 1, -1, -1)
    cells = torch.searchsorted(all_orders(n) @ digits, draws @ digits)
    assert torch.equal(all_orders(n)[cells], draws)
    seen = torch.bincount(cells, minlength=len(order_probs)).double()
    if seen[order_probs == 0].any():
        return 0.0
    expected = order_probs * len(draws)
    rare = expected < 10
    seen, expected = (torch.cat([x[~rare], x[rare].sum()[None]]) for x in (seen, expected))
    statistic = ((seen - expected).square() / expected.clamp(min=1)).sum()
    return stats.chi2.sf(float(statistic), max(1, int((expected > 1).sum()) - 1))


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(
        np.asarray(expected) if isinstance(expected, (list, float)) else expected
    )
    torch.testing.assert_close(actual, expected.to(torch.float64), atol=tolerance, rtol=0)
