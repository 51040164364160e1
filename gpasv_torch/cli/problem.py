"""From the command's files and options to a graph, priorities and a utility."""

from __future__ import annotations

import argparse
import sys
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gpasv_torch._checks import player_indices
from gpasv_torch.cli.models import training_utility
from gpasv_torch.cli.output import check_writable
from gpasv_torch.distributions.graph import PriorityGraph
from gpasv_torch.files.graphs import read_graph
from gpasv_torch.files.training import read_player_table
from gpasv_torch.utilities.cache import CachedUtility


@dataclass(frozen=True)
class Problem:
    graph: PriorityGraph
    utility: Any
    lam: pd.Series | None
    z: pd.Series | None
    groups: dict[Any, list[Any]]


def load_problem(args: argparse.Namespace) -> Problem:
    check_writable(args.save)
    utility: Any
    utility, meaning = training_utility(args)
    if args.graph is None:
        graph = PriorityGraph.from_edges([], utility.players)
    else:
        options = {"min_count": args.min_count, "ties": args.ties, "encoding": args.encoding}
        graph = read_graph(args.graph, utility.players, **options)
    table = (
        pd.DataFrame() if args.players is None else read_player_table(args.players, args.encoding)
    )
    if args.alpha is not None and "z" not in table:
        raise ValueError("--alpha needs --players with a column z")
    if not args.quiet:
        print(f"gpasv: {len(graph)} players; {meaning}", file=sys.stderr)
    player_indices(table.index, graph.players, str(args.players))
    groups = (
        {name: list(rows.index) for name, rows in table.groupby("group")}
        if "group" in table
        else {}
    )
    if args.cache is not None:
        utility = CachedUtility(utility, args.cache)
    return Problem(graph, utility, table.get("lam"), table.get("z"), groups)


def estimation_options(args: argparse.Namespace) -> dict[str, Any]:
    return {
        "method": args.method,
        "budget": args.budget,
        "num_orders": args.num_orders,
        "seed": args.seed,
        "target_stderr": args.target_stderr,
        "n_jobs": args.jobs,
        "dry_run": args.dry_run,
        "progress": not args.quiet,
    }
