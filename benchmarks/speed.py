"""Speed and memory, each as a ratio to a peer or a floor on the same files in the same run.

    python -m benchmarks.speed [NAME...]

Cold is a contestant's first call in a fresh process; warm is the median of the calls after it. The
files are in the page cache for both.
"""

import json
import shutil
import subprocess
import sys
from functools import cache

from benchmarks import tables

_REPEATS = {
    "fit": 5,
    "decode": 5,
    "mllib": 1,
    "mllib_predict": 1,
    "predict": 1,
    "fit_frame": 2,
    "bms": 0,
}


@cache
def run(contestant: str, table: str = "") -> dict[str, float]:
    tables.ROOT.mkdir(parents=True, exist_ok=True)
    path = tables.table(table) if table else ""
    for file in path.iterdir() if path else []:
        file.read_bytes()
    arguments = [contestant, str(path), str(_REPEATS.get(contestant, 3))]
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.contestants", *arguments], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{contestant} failed on {table}:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def row(work, ours, theirs, target, *, faster, unit="s", states=("warm", "cold")):
    cells = []
    for state in states:
        ratio = theirs[state] / ours[state] if faster else ours[state] / theirs[state]
        cells.append(
            (ratio, f"{ours[state]:.3g} {unit} / {theirs[state]:.3g} {unit}: **{ratio:.2f}x**")
        )
    holds = cells[0][0] >= target if faster else cells[0][0] <= target
    wanted = f"{target:g}x faster" if faster else f"at most {target:g}x"
    shown = [text for _, text in cells] + [""] * (2 - len(cells))
    print(f"| {work} | {' | '.join(shown)} | {wanted} | {'yes' if holds else 'NO'} |", flush=True)
    return holds


def versus(work, ours, theirs, table, target):
    return lambda: row(work, run(ours, table), run(theirs, table), target, faster=True)


def marginal():
    def added(contestant):
        large, small = run(contestant, "100Mx20"), run(contestant, "10Mx20")
        return {state: (large[state] - small[state]) / 90e6 * 1e9 for state in ("warm", "cold")}

    work = "each further row, 10M to 100M / pyarrow decoding"
    return row(work, added("fit"), added("decode"), 2.5, faster=False, unit="ns")


def memory():
    large, small = ({k: v / 2**20 for k, v in run("fit", t).items()} for t in ("100Mx20", "10Mx20"))
    roles = {"driver": "the Python driver", "worker": "a Python worker", "jvm": "the JVM"}
    held = [
        row(
            f"peak memory of {what}, 100M rows / 10M",
            large,
            small,
            1.2,
            faster=False,
            unit="MB",
            states=[role],
        )
        for role, what in roles.items()
    ]
    return all(held)


def small_files():
    work = "20M x 20 in 2,000 files / in 8"
    return row(work, run("fit", "20Mx20-small"), run("fit", "20Mx20"), 1.5, faster=False)


def models():
    if not shutil.which("Rscript"):
        print("| all 2^20 models / R's BMS | not run: install r-cran-bms | | 100x faster | NO |")
        return False
    return versus("all 2^20 models / R's BMS", "enumerate_all", "bms", "", 100)()


# The machine's speed drifts, so contestants that are compared run close together.
BENCHMARKS = {
    "files": small_files,
    "tall": versus("fit 20M x 20 / MLlib", "fit", "mllib", "20Mx20", 6),
    "dataframe": versus(
        "fit 20M x 20 from a DataFrame / MLlib", "fit_frame", "mllib", "20Mx20", 1.8
    ),
    "marginal": marginal,
    "wide": versus("fit 2M x 200 / MLlib", "fit", "mllib", "2Mx200", 5),
    "categorical": versus(
        "fit 10M rows, 300 levels / MLlib with RFormula", "fit", "mllib", "10M-mixed", 4
    ),
    "predict": versus(
        "predict 20M rows to Parquet / MLlib", "predict", "mllib_predict", "20Mx20", 1
    ),
    "models": models,
    "pandas": versus(
        "in process, 5M x 20 pandas / scikit-learn", "fit_pandas", "scikit_learn", "", 1
    ),
    "memory": memory,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        raise SystemExit(f"Unknown: {sorted(unknown)}. Choose from {list(BENCHMARKS)}.")
    print("| work / against | warm | cold | target (warm) | met |\n|---|---|---|---|---|")
    results = [BENCHMARKS[name]() for name in sys.argv[1:] or BENCHMARKS]
    sys.exit(not all(results))
