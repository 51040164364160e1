"""``gpasv sweep``."""

from __future__ import annotations

import argparse
import itertools
from typing import Any

from gpasv_torch.cli.output import check_outputs, deliver
from gpasv_torch.cli.problem import Problem, estimation_options, load_problem
from gpasv_torch.inference.sweeps import sweep

PAPER_LEVELS = [0, 1, 2, 4, 8, 16, 32]


def sweep_options(
    args: argparse.Namespace, problem: Problem, by_default: bool = True
) -> dict[str, Any]:
    """With no levels given, the paper's sweep of whichever priorities there are."""
    alpha, beta, lam_values = (
        given and list(itertools.chain(*given))
        for given in (args.alpha, args.beta, args.lam_values)
    )
    layout = args.layout or "grid"
    if by_default and not (alpha or beta or lam_values):
        alpha = None if problem.z is None else PAPER_LEVELS
        beta = PAPER_LEVELS if problem.graph.edges else None
        layout = args.layout or ("slices" if alpha and beta else "grid")
        if not (alpha or beta):
            raise ValueError("there is nothing to sweep: give --graph, a column z, or --lam-of")
    priorities = {
        "z": problem.z,
        "lam": problem.lam,
        "lam_of": args.lam_of,
        "lam_values": lam_values,
    }
    return {"alpha": alpha, "beta": beta or 1.0, "layout": layout, **priorities}


def run(args: argparse.Namespace) -> None:
    check_outputs(args)
    problem = load_problem(args)
    options = sweep_options(args, problem) | estimation_options(args, problem)
    deliver(sweep(problem.graph, problem.utility, **options), args, problem)
