"""The Arena graph, the paper's 19 settings, and 20-player games tabulated over all coalitions."""

import json
from functools import cache

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import pairwise_distances

import gpasv_torch as gpasv
from benchmarks.common import DATA, OUTPUT

N = 20
PAID = {"gpt-4", "gpt-3.5-turbo", "claude-v1", "claude-instant-v1", "palm-2"}
LEVELS = [1, 2, 4, 8, 16, 32]
SETTINGS = [(0, 0), *((x * a, x * b) for a, b in ((1, 0), (0, 1), (1, 1)) for x in LEVELS)]
STANDARD = ["blend", "best", "noisy best", "digits 1-NN", "unanimity"]
HOSTILE = ["majority vote", "parity", "pure noise"]
_FILES = {
    "palm-2": "palm-2-chat-bison-001",
    "vicuna-13b": "vicuna-13b-v1.3",
    "vicuna-7b": "vicuna-7b-v1.3",
    "oasst-pythia-12b": "oasst-sft-4-pythia-12b",
}


@cache
def arena() -> gpasv.PriorityGraph:
    return gpasv.read_graph(DATA / "arena/battles_2023/human.json")


def settings(pairs: list[tuple[int, int]] = SETTINGS, **options: str) -> gpasv.GPASVPermutation:
    z = torch.tensor([name not in PAID for name in arena().players]).double()
    alpha, beta = torch.tensor(pairs).double().T
    return gpasv.GPASVPermutation(arena(), log_lam=-alpha[:, None] * z, beta=beta, **options)


def _fold(terms: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
    table = np.zeros(1 << len(terms))
    for bit, term in enumerate(terms):
        table[1 << bit : 2 << bit] = combine(table[: 1 << bit], term)
    return table


def _contained(sets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For every coalition, the total weight of the sets inside it."""
    table = np.bincount(sets, weights, 1 << N)
    for bit in range(N):
        halves = table.reshape(-1, 2, 1 << bit)
        halves[:, 1] += halves[:, 0]
    return table


def _answer_cosines() -> np.ndarray:
    """[prompt, i, j]: TF-IDF cosines of real answers; the last model is not a player."""
    texts = []
    for model in (*arena().players, "wizardlm-30b"):
        file = DATA / "mt_bench/model_answer" / f"{_FILES.get(model, model.lower())}.jsonl"
        rows = sorted(map(json.loads, file.open(encoding="utf-8")), key=lambda r: r["question_id"])
        texts += [" ".join(row["choices"][0]["turns"]) for row in rows]
    vectors = TfidfVectorizer().fit_transform(texts)
    return np.stack([(vectors[q::80] @ vectors[q::80].T).toarray() for q in range(80)])


def _blend() -> np.ndarray:
    total = np.zeros(1 << N)
    for cosines in _answer_cosines():
        squares = np.zeros(1 << N)
        for k in range(N):
            squares[1 << k : 2 << k] = squares[: 1 << k] + cosines[k, k] + 2 * _fold(cosines[k, :k])
        total += _fold(cosines[N, :N]) / np.sqrt(np.maximum(squares, 1e-12))
    return 10 * total / 80


def _best() -> np.ndarray:
    scores = 1 + 9 * _answer_cosines()[:, N, :N]
    best = sum(_fold(row, np.maximum) for row in scores) / len(scores)
    return 0.8 * best + 0.2 * _fold(scores.mean(0)) / np.maximum(_fold(np.ones(N)), 1)


def _digits(rng: np.random.Generator) -> np.ndarray:
    images, labels = load_digits(return_X_y=True)
    shuffled = rng.permutation(len(labels))
    sources, test = shuffled[:1200].reshape(N, -1), shuffled[1200:]
    distances = pairwise_distances(images[test], images[sources.ravel()]).reshape(len(test), N, -1)
    right = labels[sources[np.arange(N), distances.argmin(2)]] == labels[test, None]
    ranked = distances.min(2).argsort(1, kind="stable")
    right = np.take_along_axis(right, ranked, 1).astype(float)
    # The verdict changes by this much when the nearest k sources are all absent.
    changes = np.diff(right, append=0)
    absent = _contained((1 << ranked).cumsum(1).ravel(), changes.ravel())[::-1]
    return (right[:, 0].sum() + absent) / len(test)


def _build(name: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    match name:
        case "blend":
            return _blend()
        case "best":
            return _best()
        case "noisy best":
            return table("best") + rng.normal(0, 0.1, 1 << N)
        case "digits 1-NN":
            return _digits(rng)
        case "unanimity":
            return _contained(rng.integers(1, 1 << N, 400), rng.uniform(0.5, 1.5, 400))
        case "majority vote":
            votes = _fold(rng.pareto(2, N) + 1)
            return (votes > votes[-1] / 2).astype(float)
        case "parity":
            return sum(_fold(rng.permutation(N) < 6) % 2 for _ in range(5))
        case _:
            return rng.normal(0, 1, 1 << N)


def table(name: str) -> np.ndarray:
    file = OUTPUT / f"game {name}.npy"
    if not file.exists():
        OUTPUT.mkdir(exist_ok=True)
        np.save(file, _build(name))
    return np.load(file)


def game(name: str) -> gpasv.utilities.Utility:
    worth = torch.from_numpy(table(name))
    return lambda coalitions: worth[(coalitions.long() << torch.arange(N)).sum(-1)]
