"""The paper's application by `gpasv llm --stand-in`, timed, and its four findings."""

import shutil
import subprocess
import sys
from pathlib import Path

import gpasv_torch as gpasv
from benchmarks.common import DATA, OUTPUT, is_quick, show, timed

BATTLES = DATA / "arena/battles_2023/human.json"
ALIASES = Path(__file__).parents[1] / "examples" / "arena_aliases.csv"


def main() -> None:
    folder = OUTPUT / "llm_study"
    few = ["--models", "gpt-4", "claude-v1", "guanaco-33b", "koala-13b"] * is_quick(__doc__)
    shutil.rmtree(folder, ignore_errors=True)
    command = [sys.executable, "-m", "gpasv_torch", "llm", DATA / "mt_bench", "--stand-in", *few]
    command += ["--arena", BATTLES, "--aliases", ALIASES, "--output", folder, "--quiet"]
    seconds = timed(lambda: subprocess.run(command, check=True))[1]
    result = gpasv.load(folder / "result.gpasv")
    table = result.to_frame().join(result.ranks()[["rank", "best", "worst"]])
    told = table[(table["rank"] <= 4) | table["player"].isin(["gpt-4", "guanaco-33b"])]
    told = told[told["alpha"].isin([0, 1, 32]) & told["beta"].isin([0, 32])]
    show("llm_study", told.sort_values(["alpha", "beta", "rank"]))
    print(f"the whole command: {seconds:.0f} s")


if __name__ == "__main__":
    main()
