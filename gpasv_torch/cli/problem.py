"""From the command's files and options to a graph, priorities and a utility."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gpasv_torch._checks import player_indices
from gpasv_torch.distributions.graph import PriorityGraph
from gpasv_torch.files.graphs import read_graph
from gpasv_torch.files.measurements import read_measurements
from gpasv_torch.files.training import read_player_table
from gpasv_torch.utilities.cache import CachedUtility
from gpasv_torch.utilities.measured import MeasuredUtility


@dataclass(frozen=True)
class Problem:
    graph: PriorityGraph
    lam: pd.Series | None
    z: pd.Series | None
    groups: dict[Any, list[Any]]
    utility: Any
    meaning: str


def load_priorities(args: argparse.Namespace, utility: Any = None, meaning: str = "") -> Problem:
    """Players are sorted, so that the order of a file's rows or columns changes nothing."""
    table = (
        pd.DataFrame() if args.players is None else read_player_table(args.players, args.encoding)
    )
    players: Sequence[Hashable] | None = utility.players if utility else list(table.index) or None
    if args.graph is not None:
        options = {"min_count": args.min_count, "ties": args.ties, "encoding": args.encoding}
        graph = read_graph(args.graph, players, **options)
    elif players is not None:
        graph = PriorityGraph.from_edges([], players)
    else:
        raise ValueError("give --graph or --players, to say who the players are")
    if args.alpha is not None and "z" not in table:
        raise ValueError("--alpha needs --players with a column z")
    player_indices(table.index, graph.players, str(args.players))
    groups = (
        {name: list(rows.index) for name, rows in table.groupby("group")}
        if "group" in table
        else {}
    )
    graph = graph.subgraph(sorted(graph.players, key=str))
    return Problem(graph, table.get("lam"), table.get("z"), groups, utility, meaning)


def load_problem(args: argparse.Namespace) -> Problem:
    utility: Any
    if args.target is None:
        if args.validation or args.metric or args.task or args.ignore or args.cache:
            raise ValueError("those options are for training data; name its column with --target")
        utility = read_measurements(args.data, encoding=args.encoding)
        meaning = f"the utility was measured elsewhere, for {utility.num_measured:,} coalitions"
    else:
        from gpasv_torch.cli.models import training_utility  # scikit-learn is slow to import.

        utility, meaning = training_utility(args)
    if args.cache is not None:
        utility = CachedUtility(utility, args.cache)
    problem = load_priorities(args, utility, meaning)
    if not args.quiet:
        print(f"gpasv: {len(problem.graph)} players; {meaning}", file=sys.stderr)
    return problem


def method_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("method", "budget", "num_orders", "seed")}


def estimation_options(args: argparse.Namespace, problem: Problem) -> dict[str, Any]:
    options = method_options(args)
    is_open_ended = args.method in ("auto", "pooled") and not (args.budget or args.num_orders)
    if isinstance(problem.utility, MeasuredUtility) and is_open_ended:
        options["budget"] = problem.utility.num_measured
    running = {"n_jobs": args.jobs, "dry_run": args.dry_run, "progress": not args.quiet}
    return options | running | {"target_stderr": args.target_stderr}
