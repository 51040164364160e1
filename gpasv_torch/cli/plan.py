"""``gpasv plan``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from gpasv_torch._atomic import write_atomically
from gpasv_torch.cli.problem import load_priorities, method_options
from gpasv_torch.cli.sweep import sweep_options
from gpasv_torch.files.measurements import plan_table
from gpasv_torch.inference.sweeps import sweep
from gpasv_torch.report.tables import as_csv


def run(args: argparse.Namespace) -> None:
    if args.output and Path(args.output).exists():
        raise ValueError(f"{args.output} exists and may hold measurements; name a new file")
    problem = load_priorities(args)
    options = sweep_options(args, problem, args.sweep) | method_options(args)
    plan = sweep(problem.graph, None, dry_run=True, **options)
    table = as_csv(plan_table(plan))
    if args.output:
        write_atomically(args.output, f"{table}\n".encode())
    else:
        print(table)
    if not args.quiet:
        print(
            f"gpasv: {plan.utility_calls:,} coalitions for method {plan.method!r}; fill in the "
            "column utility, then give the file to value or sweep with these same options",
            file=sys.stderr,
        )
