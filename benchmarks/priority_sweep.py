"""The paper's Simulation 3: how far a group's λ moves its position and its total, for each β."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpasv_torch as gpasv
from benchmarks.common import OUTPUT, is_quick, show
from gpasv_torch.utilities.games import SumOfRace, SumOfUnanimity

N = 32
GROUP = list(range(0, N, 2))


def main() -> None:
    quick = is_quick(__doc__)
    levels, betas = (
        ([1, 128], [1, math.inf]) if quick else (2 ** np.arange(8), [1, 2, 4, 8, math.inf])
    )
    rng = np.random.default_rng(0)
    sets, weights = (
        [np.flatnonzero(row) for row in rng.random((N * N, N)) < 0.5],
        rng.uniform(0.5, 1.5, N * N),
    )
    figure, panels = plt.subplots(3, 3, figsize=(12, 9), sharex=True, layout="constrained")
    rows = []
    for density, column in zip([0.5] if quick else [0.2, 0.5, 0.8], panels.T, strict=False):
        graph, curves = gpasv.PriorityGraph(np.triu(rng.random((N, N)) < density, 1)), {}
        for name, game in (("unanimity", SumOfUnanimity), ("race", SumOfRace)):
            options = {
                "lam_of": GROUP,
                "lam_values": levels,
                "num_orders": 200 if quick else 2000,
                "seed": 0,
            }
            result = gpasv.sweep(
                graph, game(sets, weights, N), beta=betas, progress=False, **options
            )
            curves["position"] = result.mean_positions[:, GROUP].mean(-1).numpy() + 1
            curves[name] = result.group_sums({"group": GROUP})["value"]
        table = result.settings.assign(**curves).set_index(["lam", "beta"])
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
