"""A run in a process of its own, which logs every call that it pays for."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import torch

import gpasv_torch as gpasv


def worth(names):
    with open("calls.log", "a") as log:
        print(sum(1 << k for k in names), file=log)
    time.sleep(0.005)
    if len(names) == 4 and Path("die once").exists():
        Path("die once").unlink(missing_ok=True)
        os.kill(os.getpid(), signal.SIGKILL)
    return sum(names) ** 0.5


def run(utility, **options):
    dist = gpasv.GPASVPermutation(torch.ones(8, 8).triu(4))
    result = gpasv.value(dist, utility, "permutation", num_orders=200, seed=0, **options)
    return result.values.tolist(), result.utility_calls


def cached():
    return gpasv.utilities.CachedUtility(gpasv.utilities.from_function(worth, range(8)), "cache.db")


if __name__ == "__main__":
    options = json.loads(sys.argv[1])
    if options.get("executor") == "ray":
        import ray

        ray.init("local", num_cpus=2, include_dashboard=False, object_store_memory=10**8)
    print(json.dumps(run(cached(), **options)))
