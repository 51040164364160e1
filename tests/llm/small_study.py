"""Four models on three questions. As a script, it values them through a server and a cache."""

import sys

import gpasv_torch as gpasv
from gpasv_torch.utilities import LLMEnsembleUtility
from gpasv_torch.utilities.llm import OpenAIServer, Question

QUESTIONS = [
    Question(1, ["Name a bird.", "And another?"]),
    Question("sum", ["2 + 2?", "Doubled?"], ["four", "eight"]),
    Question(3, "Say hello."),
]
PLAYERS = ["a", "b", "c", "d"]
ANSWERS = {
    name: {q.id: [f"{name} on {q.id} turn {t}" for t in range(len(q.turns))] for q in QUESTIONS}
    for name in PLAYERS
}
DIST = gpasv.GPASVPermutation(gpasv.PriorityGraph.from_edges([("b", "a")], PLAYERS))
CALLS = 15 * 10


def utility(url, answers=ANSWERS, questions=QUESTIONS, server=(), **options):
    settings = {"backoff": 0.001, "concurrency": 8, "api_key_env": None} | dict(server)
    return LLMEnsembleUtility(questions, answers, OpenAIServer(url, **settings), **options)


if __name__ == "__main__":
    gpasv.value(DIST, utility(sys.argv[1], cache=sys.argv[2], server={"timeout": 0.5}))
