import numpy as np
import pandas as pd
import pytest
import torch

from gpasv_torch import PriorityGraph, ReliabilityWarning
from tests.oracle import close

NAMES = ["a", "b", "c"]
MATRIX = [[0, 2.0, 0], [0, 0, 1.0], [0, 0, 0]]
VOTES = pd.DataFrame(
    [["x", "y", "model_a"]] * 4
    + [["y", "x", "model_b"]] * 2
    + [["y", "x", "model_a"]] * 2
    + [["x", "y", "tie"], ["x", "y", "tie (bothbad)"]],
    columns=["model_a", "model_b", "winner"],
)


def test_every_source_gives_the_same_graph():
    networkx = pytest.importorskip("networkx")
    edges = pd.DataFrame({"Source": ["a", "b"], "Target": ["b", "c"], "Weight": [2, 1]})
    for graph in (
        PriorityGraph.from_edges([("a", "b", 2), ("b", "c"), ("b", "c")]),
        PriorityGraph.from_matrix(torch.tensor(MATRIX), NAMES),
        PriorityGraph.from_dataframe(pd.DataFrame(MATRIX, NAMES, NAMES)[["c", "a", "b"]]),
        PriorityGraph.from_dataframe(edges),
        PriorityGraph.from_networkx(networkx.DiGraph([("a", "b", {"weight": 2}), ("b", "c")])),
    ):
        assert (graph.players, graph.has_cycles) == (tuple(NAMES), False)
        close(graph.omega, MATRIX)


def test_cycles_subgraphs_and_integer_names():
    graph = PriorityGraph.from_edges([(2, 0), (0, 1), (1, 2)])
    assert (graph.players, graph.has_cycles) == ((0, 1, 2), True)
    assert graph.subgraph([2, 0]).edges == [(2, 0, 1.0)]
    assert PriorityGraph.from_edges([], ["alone"]).edges == []


def test_arena_rule_and_ties():
    assert PriorityGraph.from_comparisons(VOTES, 10).edges == [("x", "y", 0.2)]
    assert PriorityGraph.from_comparisons(VOTES, 8, ties="drop").edges == [("x", "y", 0.25)]
    with pytest.warns(ReliabilityWarning, match="no edges"):
        assert not PriorityGraph.from_comparisons(VOTES, 9, ties="drop").edges


@pytest.mark.parametrize(
    "columns",
    [
        {"winner": ["x", "y"], "loser": ["y", "x"], "count": [7, 3]},
        {"a": ["y"], "b": ["x"], "wins_a": [2], "wins_b": [6], "ties": [2]},
        {"left": ["x"] * 3, "right": ["y"] * 3, "winner": ["x", "y", "tie"], "count": [6, 2, 2]},
    ],
)
def test_other_layouts_of_comparisons(columns):
    assert PriorityGraph.from_comparisons(pd.DataFrame(columns), 10).edges == [("x", "y", 0.2)]


def test_real_arena_votes(data):
    votes = pd.read_json(data / "arena/battles_2023/human.json", lines=True)
    graph = PriorityGraph.from_comparisons(votes)
    assert (len(graph), len(graph.edges), graph.has_cycles) == (20, 154, True)
    assert graph.subgraph(["RWKV-4-Raven-14B", "oasst-pythia-12b", "alpaca-13b"]).has_cycles


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PriorityGraph.from_edges([("a", "b", -1)]), "negative.*'a' -> 'b'"),
        (lambda: PriorityGraph.from_edges([("a", "b", np.nan)]), "finite.*'a' -> 'b'"),
        (lambda: PriorityGraph.from_edges([("a", "a")]), "diagonal"),
        (lambda: PriorityGraph.from_edges([("a", "b", 1), ("a", "b", 2)]), "twice"),
        (lambda: PriorityGraph.from_edges([("raw", "wbe")], ["raw", "web"]), "'wbe'.*mean 'web'"),
        (lambda: PriorityGraph.from_edges([], ["a", "a"]), "'a' is repeated"),
        (lambda: PriorityGraph.from_edges(["ab"]), "an edge is"),
        (lambda: PriorityGraph.from_edges([]), "at least one player"),
        (lambda: PriorityGraph(MATRIX, ["a"]), "1 names"),
        (lambda: PriorityGraph.from_comparisons(VOTES.assign(winner="?")), "unknown winner '[?]'"),
        (lambda: PriorityGraph.from_comparisons(VOTES.assign(model_b="x")), "with itself"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
