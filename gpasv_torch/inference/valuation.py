"""The ``value`` function: check the request, choose a method, state the cost, run it."""

from __future__ import annotations

import sys
from functools import partial

import torch
from tqdm import tqdm

from gpasv_torch._checks import check_choice, count_argument
from gpasv_torch._compiled import global_seed
from gpasv_torch.distributions.lattice import MAX_PLAYERS
from gpasv_torch.distributions.permutation import GPASVPermutation
from gpasv_torch.inference.estimate import Job
from gpasv_torch.inference.exact import exact, relevant_subsets
from gpasv_torch.inference.ledger import Ledger
from gpasv_torch.inference.permutation import permutation
from gpasv_torch.inference.result import ValueResult
from gpasv_torch.utilities.evaluation import Evaluator
from gpasv_torch.utilities.protocol import Utility

METHODS = ("auto", "exact", "permutation")


def value(
    dist: GPASVPermutation,
    utility: Utility,
    method: str = "auto",
    budget: int | None = None,
    num_orders: int | None = None,
    seed: int | None = None,
    *,
    progress: bool = True,
) -> ValueResult:
    """Each player's expected marginal contribution to ``utility`` under ``dist``."""
    if not isinstance(dist, GPASVPermutation):
        raise TypeError(f"dist must be a GPASVPermutation, got {type(dist).__name__}")
    check_choice("method", method, METHODS)
    budget = None if budget is None else count_argument("budget", budget)
    num_orders = None if num_orders is None else count_argument("num_orders", num_orders)
    seed = global_seed() if seed is None else count_argument("seed", seed, 0)
    parameters, n = dist._parameters, len(dist.players)
    settings = parameters.shape.numel()
    if method == "exact" and num_orders:
        raise ValueError("num_orders has no meaning for method='exact'")
    unlimited = budget is None and num_orders is None
    if unlimited and method != "exact":
        budget = max(4096, 40 * n * settings)
    if method == "exact" or (method == "auto" and n <= MAX_PLAYERS and not num_orders):
        subsets = relevant_subsets(parameters)
        method = "exact" if method == "exact" or len(subsets) <= (budget or 0) else "permutation"
    if method == "exact":
        run, most = partial(exact, subsets=subsets), len(subsets)
    else:
        method, run = "permutation", partial(permutation)
        if budget is not None and budget < min(2**n, settings * (n - 1) + 2):
            raise ValueError(f"budget={budget} does not pay for one order of each setting")
        most = min(budget or 2**n, (num_orders or 2**n) * settings * (n - 1) + 2)
    if progress and unlimited and most > 256:
        print(f"gpasv: method {method!r} needs up to {most:,} utility calls", file=sys.stderr)
    with tqdm(total=most, unit="call", delay=2, disable=not progress, leave=False) as bar:
        evaluator = Evaluator(utility, dist.players, bar.update)
        estimate = run(Job(dist, Ledger(evaluator, budget), seed, num_orders))
    values, stderr = (
        torch.from_numpy(array).view(*parameters.shape, n).expand(*dist.batch_shape, n).clone()
        for array in (estimate.values, estimate.stderr)
    )
    return ValueResult(
        values=values,
        stderr=stderr,
        players=evaluator.players,
        method=method,
        utility_calls=evaluator.calls,
        diagnostics=estimate.diagnostics,
    )
