"""Timing, memory and reporting for all benchmarks."""

import argparse
import multiprocessing
import os
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("GPASV_DATA", Path(__file__).parents[2] / "shared" / "data"))
OUTPUT = Path(__file__).parent / "output"


def is_quick(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    return parser.parse_args().quick


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def shuffle_seconds(n: int) -> float:
    """The time of one row of ``Generator.permuted``: the least that an order can cost."""
    rows, rng = np.tile(np.arange(n), (max(1, 2**19 // n), 1)), np.random.default_rng(0)
    return min(timed(lambda: rng.permuted(rows, axis=1))[1] for _ in range(5)) / len(rows)


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    if sys.platform == "darwin":
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # Linux's ru_maxrss would include the parent's peak.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return result, int(peak) * 1024 / 1e9


def in_new_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the whole process's peak memory in GB, libraries included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def show(name: str, rows: Any) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    OUTPUT.mkdir(exist_ok=True)
    frame.to_csv(OUTPUT / f"{name}.csv", index=False)
    print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.3g}'.format)}", flush=True)
    return frame
