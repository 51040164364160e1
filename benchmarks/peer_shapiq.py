"""Run by against_shapiq.py in the peers' own environment: RegressionMSR on a tabulated game."""

import json
import sys

import numpy as np
from shapiq.approximator import RegressionMSR

table, budget, seeds = np.load(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
n = len(table).bit_length() - 1
runs = []
for seed in range(seeds):
    approximator = RegressionMSR(n, "SV", proxy_model="xgboost", random_state=seed)
    estimate = approximator.approximate(budget, lambda s: table[s @ (1 << np.arange(n))])
    runs.append([float(estimate[(k,)]) for k in range(n)])
print(json.dumps(runs))
