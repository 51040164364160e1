"""The paper's surrogate comparison: three estimators at the calls that direct Monte Carlo used."""

import gpasv_torch as gpasv
from benchmarks.common import in_new_process, is_quick, show, timed
from gpasv_torch.utilities import games

# Case 2 of the paper's table: GB for the quadratic fit, by scenario and n.
PAPER_GB = {
    (1, 64): 0.002,
    (1, 256): 0.081,
    (1, 1024): 3.7,
    (2, 64): 0.29,
    (2, 256): 5.6,
    (2, 1024): 108,
}


def relative_error(scenario: int, n: int, method: str, budget: int | None, orders: int) -> tuple:
    problem = (games.scenario1 if scenario == 1 else games.scenario2)(n, case=2)
    dist = gpasv.GPASVPermutation(problem.omega, problem.lam)
    # The bound method hides score_prefixes, so that distinct coalitions are counted.
    result, seconds = timed(
        lambda: gpasv.value(
            dist, problem.utility.__call__, method, budget, orders, 0, progress=False
        )
    )
    return (
        float((result.values - problem.values).norm() / problem.values.norm()),
        seconds,
        result.utility_calls,
    )


def main() -> None:
    sizes, orders = ([64], 200) if is_quick(__doc__) else ([64, 256, 1024], 2000)
    rows = []
    for scenario in (1, 2):
        for n in sizes:
            error, _, calls = relative_error(scenario, n, "permutation", None, orders)
            row = {"scenario": scenario, "n": n, "calls": calls, "permutation": error}
            row["linear"] = relative_error(scenario, n, "linear", calls, 10 * orders)[0]
            (error, seconds, _), peak = in_new_process(
                relative_error, scenario, n, "quadratic", calls, 10 * orders
            )
            rows.append(
                row
                | {
                    "quadratic": error,
                    "seconds": seconds,
                    "peak GB": peak,
                    "paper's GB": PAPER_GB[scenario, n],
                }
            )
    show("paper_surrogates", rows)


if __name__ == "__main__":
    main()
