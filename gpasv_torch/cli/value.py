"""``gpasv value``."""

from __future__ import annotations

import argparse

from gpasv_torch.cli.output import check_outputs, deliver
from gpasv_torch.cli.problem import estimation_options, load_problem
from gpasv_torch.distributions.parameters import per_player
from gpasv_torch.distributions.permutation import GPASVPermutation
from gpasv_torch.inference.valuation import value


def run(args: argparse.Namespace) -> None:
    check_outputs(args)
    problem = load_problem(args)
    log_lam = GPASVPermutation(problem.graph, problem.lam).log_lam
    if problem.z is not None:
        alpha = 1.0 if args.alpha is None else args.alpha
        log_lam = log_lam - alpha * per_player("z", problem.z, problem.graph.players)
    dist = GPASVPermutation(problem.graph, log_lam=log_lam, beta=args.beta)
    deliver(value(dist, problem.utility, **estimation_options(args, problem)), args, problem)
