"""The LLM client's throughput, with 64 requests in flight on a server of fixed latency."""

import multiprocessing
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path

import torch

import gpasv_torch as gpasv
from benchmarks.common import DATA, is_quick, show, timed
from gpasv_torch.utilities import LLMEnsembleUtility, llm
from tests.llm.fake_server import FakeServer, by_hash

IN_FLIGHT = 64


def serve(pipe: Connection, latency: float) -> None:
    with FakeServer(lambda body: "word " * 200 + by_hash(body), latency=latency) as server:
        pipe.send(server.url)
        pipe.recv()
        pipe.send(len(server.bodies))


def main() -> None:
    quick, rows = is_quick(__doc__), []
    questions, answers = gpasv.read_mt_bench(DATA / "mt_bench")
    answers = dict(list(answers.items())[:20])
    torch.manual_seed(0)
    for latency in [0.25] if quick else [0.1, 0.25, 1.0]:
        ours, theirs = multiprocessing.Pipe()
        server = multiprocessing.get_context("spawn").Process(target=serve, args=(theirs, latency))
        server.start()
        backend = llm.OpenAIServer(ours.recv(), concurrency=IN_FLIGHT, api_key_env=None)
        coalitions = torch.rand(4 if quick else 12, 20) < 0.5
        with tempfile.TemporaryDirectory() as folder:
            utility = LLMEnsembleUtility(questions, answers, backend, cache=Path(folder) / "cache")
            seconds = timed(lambda: utility(coalitions))[1]  # noqa: B023
        ours.send("stop")
        calls = ours.recv()
        server.join()
        share = calls * latency / IN_FLIGHT / seconds
        rows.append({"latency": latency, "calls": calls, "seconds": seconds, "of ideal": share})
    show("llm_client", rows)


if __name__ == "__main__":
    main()
