"""The paper's Simulation 3: how far a group's λ moves its position and its total, for each β."""

import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

import gpasv_torch as gpasv
from benchmarks.common import OUTPUT, is_quick, show
from gpasv_torch.utilities.games import SumOfRace, SumOfUnanimity

N = 32
GROUP = list(range(0, N, 2))


def main() -> None:
    quick = is_quick(__doc__)
    levels, betas = (
        ([1, 128], [1, math.inf]) if quick else ([1, 4, 16, 128], [1, 2, 4, 8, math.inf])
    )
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    sets, weights = (
        [np.flatnonzero(row) for row in rng.random((N * N, N)) < 0.5],
        rng.uniform(0.5, 1.5, N * N),
    )
    figure, panels = plt.subplots(3, 3, figsize=(12, 9), sharex=True, layout="constrained")
    rows = []
    for density, column in zip([0.5] if quick else [0.2, 0.5, 0.8], panels.T, strict=False):
        graph, curves = gpasv.PriorityGraph(np.triu(rng.random((N, N)) < density, 1)), {}
        settings = pd.DataFrame(itertools.product(levels, betas), columns=["lam", "beta"])
        lam = np.where(np.isin(range(N), GROUP), settings[["lam"]], 1)
        dist = gpasv.GPASVPermutation(graph, lam, settings["beta"])
        curves["position"] = (
            dist.sample((320,)).argsort(-1)[..., GROUP].double().mean((0, 2)).numpy() + 1
        )
        for name, game in (("unanimity", SumOfUnanimity), ("race", SumOfRace)):
            result = gpasv.value(
                dist, game(sets, weights, N), num_orders=320, seed=0, progress=False
            )
            curves[name] = result.group_sums({"group": GROUP})["value"]
        table = settings.assign(**curves).set_index(["lam", "beta"])
        for panel, name in zip(column, curves, strict=True):
            table[name].unstack().plot(
                ax=panel, logx=True, marker="o", title=f"{name}, density {density}"
            )
        change = table.loc[128, list(curves)] - table.loc[1, list(curves)]
        rows.append(change.add_suffix(" change").reset_index().assign(density=density))
    show("priority_sweep", pd.concat(rows))
    print(
        "The paper: position and unanimity rise with λ, race falls, and all move most at small β."
    )
    figure.savefig(OUTPUT / "priority_sweep.png", dpi=80)


if __name__ == "__main__":
    main()
