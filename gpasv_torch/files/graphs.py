"""Priority graphs from files."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import pandas as pd

from gpasv_torch._checks import brief_list, player_indices, player_names
from gpasv_torch._columns import filled, header_key
from gpasv_torch.distributions.comparisons import COUNT_COLUMNS, is_comparisons
from gpasv_torch.distributions.graph import WEIGHT_COLUMNS, PriorityGraph, is_edge_list
from gpasv_torch.files.numbers import with_plain_numbers
from gpasv_torch.files.tables import PathLike, naming, read_table


def read_graph(
    path: PathLike,
    players: Iterable[Hashable] | None = None,
    *,
    min_count: int = 50,
    ties: str = "half",
    encoding: str | None = None,
) -> PriorityGraph:
    """Read an edge list, a matrix or pairwise comparisons; the header tells which.

    :param players: all the players, in the order wanted. By default, those that the file names,
        as text.
    :param min_count: for comparisons, as in :meth:`PriorityGraph.from_comparisons`.
    :param ties: likewise.
    :param encoding: for a text file that is not Unicode.
    """
    names = None if players is None else player_names(players)
    texts = None if names is None else [str(name) for name in names]
    with naming(path):
        table = read_table(path, lambda row: is_edge_list(row) or is_comparisons(row), encoding)
        numeric = [c for c in table.columns if header_key(c) in WEIGHT_COLUMNS + COUNT_COLUMNS]
        if is_comparisons(table):
            table = with_plain_numbers(table, numeric)
            graph = PriorityGraph.from_comparisons(table, min_count, ties=ties, players=texts)
        elif is_edge_list(table):
            graph = PriorityGraph.from_dataframe(with_plain_numbers(table, numeric), texts)
        else:
            graph = PriorityGraph.from_dataframe(_as_matrix(table), texts)
    return graph if names is None else PriorityGraph(graph._matrix, names)


def _as_matrix(table: pd.DataFrame) -> pd.DataFrame:
    labels = list(table.columns)
    if len(table) not in (len(labels), len(labels) - 1) or not len(table):
        raise ValueError(
            "the header fits no graph: expected source and target (an edge list), two players and "
            f"winner (comparisons), or a square matrix; got {brief_list(labels)}"
        )
    rows = labels
    if len(table) < len(labels):
        rows, labels = filled(table.iloc[:, 0]).tolist(), labels[1:]
        by_key = {header_key(name): name for name in rows}
        if len(by_key) == len(rows):  # The header may spell the names in another case.
            table = table.iloc[:, 1:].rename(columns=lambda c: by_key.get(header_key(c), c))
            labels = list(table.columns)
        player_indices(rows, labels, "the first column, read as the row names of a matrix")
    return with_plain_numbers(table[labels], labels).fillna("0").set_axis(rows)
