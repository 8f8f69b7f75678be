"""Speed and memory, each as a ratio to a peer or a floor on the same files in the same run.

    python -m benchmarks.speed [NAME...]

Cold is a contestant's first call in a fresh process; warm is the median of the calls after it. The
files are in the page cache for both.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from statistics import median

from benchmarks import tables

_PROJECT = Path(__file__).parents[1]
_RELEASES = {"first": "ebc6df6", "second": "fcf6a23"}


def _package_folder(release: str) -> Path:
    """The folder in which a contestant runs. One named "first ..." has that release's package."""
    if not release:
        return _PROJECT
    folder = tables.ROOT / f"{release}-release"
    folder.mkdir(exist_ok=True)
    command = ["git", "archive", _RELEASES[release], "dcbms"]
    archive = subprocess.check_output(command, cwd=_PROJECT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


@cache
def calls_in_turns(repeats: int, *entrants: tuple[str, str]) -> list[list[dict[str, float]]]:
    """Call each contestant on its table. They take turns, since a machine's speed drifts."""
    tables.ROOT.mkdir(parents=True, exist_ok=True)
    paths = [tables.table(table) if table else "" for _, table in entrants]
    processes, calls = [], [[] for _ in entrants]
    environment = os.environ | {"PYTHONPATH": str(_PROJECT), "DCBMS_BENCH_DATA": str(tables.ROOT)}
    with ExitStack() as stack:
        log = stack.enter_context((tables.ROOT / "errors.log").open("w"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}

        def answer(process):
            if not (line := process.stdout.readline()):
                raise SystemExit(f"{process.args[-2]} failed: see {log.name}")
            return json.loads(line)

        for (contestant, _), path in zip(entrants, paths, strict=True):
            release, _, name = contestant.rpartition(" ")
            command = [sys.executable, "-m", "benchmarks.runner", name, str(path)]
            place = {"cwd": _package_folder(release), "env": environment}
            processes.append(stack.enter_context(subprocess.Popen(command, **pipes, **place)))
            answer(processes[-1])
        for _ in range(1 + repeats):
            for process, path, own in zip(processes, paths, calls, strict=True):
                for file in (
                    {f.stat().st_ino: f for f in path.glob("*.parquet")}.values() if path else []
                ):
                    file.read_bytes()
                print(file=process.stdin, flush=True)
                own.append(answer(process))
    return calls


def in_turns(repeats: int, *entrants: tuple[str, str]) -> list[dict[str, float]]:
    """Figures for each contestant, with its cold and warm times."""
    return [
        own[-1] | {"cold": own[0]["seconds"], "warm": median(c["seconds"] for c in own[1:] or own)}
        for own in calls_in_turns(repeats, *entrants)
    ]


def _figure(value):
    return f"{value:.3g}" if value < 999.5 else f"{value:,.0f}"


def row(work, ours, theirs, target, *, faster, unit="s", states=("warm", "cold")):
    cells = []
    for state in states:
        ratio = theirs[state] / ours[state] if faster else ours[state] / theirs[state]
        both = " / ".join(f"{_figure(each[state])} {unit}" for each in (ours, theirs))
        cells.append((ratio, f"{both}: **{ratio:.2f}x**"))
    holds = cells[0][0] >= target if faster else cells[0][0] <= target
    wanted = f"{target:g}x faster" if faster else f"at most {target:g}x"
    shown = [text for _, text in cells] + [""] * (2 - len(cells))
    print(f"| {work} | {' | '.join(shown)} | {wanted} | {'yes' if holds else 'NO'} |", flush=True)
    return holds


def _growing():
    return in_turns(3, *((c, t) for c in ("fit", "decode") for t in ("100Mx20", "10Mx20")))


def marginal():
    def added(large, small):
        return {state: (large[state] - small[state]) / 90e6 * 1e9 for state in ("warm", "cold")}

    work = "each further row, 10M to 100M / pyarrow decoding"
    return row(work, added(*_growing()[:2]), added(*_growing()[2:]), 2.2, faster=False, unit="ns")


def memory():
    large, small = ({k: v / 2**20 for k, v in figures.items()} for figures in _growing()[:2])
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


def batch_sums():
    """Both kinds of fit share one Spark session, since two sessions differ by more than 5%."""
    [calls] = calls_in_turns(43, ("fit_with_and_without_batches", "20Mx20-small"))
    seconds = [call["seconds"] for call in calls[4:]]
    ours, theirs = ({"warm": median(seconds[a::4] + seconds[b::4])} for a, b in [(0, 3), (1, 2)])
    work = "20M x 20 in 2,000 files / without the sums by batch"
    return row(work, ours, theirs, 1.05, faster=False, states=["warm"])


def at_most(work, target, repeats, *entrants):
    return lambda: row(work, *in_turns(repeats, *entrants), target, faster=False)


def versus(work, target, ours, theirs, table):
    return at_least(work, target, 1, (ours, table), (theirs, table))


def at_least(work, target, repeats, *entrants):
    return lambda: row(work, *in_turns(repeats, *entrants), target, faster=True)


def as_released(work, target, contestant, table, repeats=9):
    entrants = (contestant, table), (f"second {contestant}", table)
    return at_most(f"{work} / the second release", target, repeats, *entrants)


_SAME_ROWS = {
    "default": ("fit", "20Mx20"),
    "first": ("first fit", "20Mx20"),
    "frame": ("fit_frame", "20Mx20"),
    "where": ("fit_where", "20Mx20"),
    "files": ("fit", "20Mx20-small"),
    "delta": ("fit", "20Mx20-delta"),
    "connect": ("fit_over_connect", "20Mx20"),
}


def same_rows(work, target, ours, theirs="default"):
    """The default fit of 20M x 20 takes turns with its variants and with the first release's."""

    def measure():
        figures = dict(zip(_SAME_ROWS, in_turns(3, *_SAME_ROWS.values()), strict=True))
        return row(work, figures[ours], figures[theirs], target, faster=False)

    return measure


def sampler(table):
    """The variance of an estimate falls in proportion to the time, so the times are scaled."""

    def measure():
        ours, first = in_turns(0, (table, ""), (f"first {table}", ""))
        scale = (ours["error"] / first["error"]) ** 2
        work = (
            f"sampling {table} / the first release, whose {first['warm']:.3g} s to an error of"
            f" {first['error']:.2g} are scaled to our {ours['error']:.2g}"
        )
        return row(work, ours, {"warm": first["warm"] / scale}, 4, faster=True, states=["warm"])

    return measure


def logistic_memory():
    entrants = (("fit_repeated_logistic", table) for table in ("50M-binary", "10M-binary"))
    large, small = ({k: v / 2**20 for k, v in own.items()} for own in in_turns(0, *entrants))
    work = "logistic: peak memory of the Python {}, 50M rows / 10M"
    options = {"faster": False, "unit": "MB"}
    roles = "driver", "worker"
    held = [row(work.format(role), large, small, 1.2, states=[role], **options) for role in roles]
    return all(held)


def cluster_memory():
    entrants = (("fit_clustered_in_process", f"2M-{levels}-shops") for levels in (200, 20))
    many, few = (
        {"driver": median(call["driver"] for call in own[1:]) / 2**20}
        for own in calls_in_turns(3, *entrants)
    )
    work = "500,000 clusters in process: peak memory beside 200 levels / 20"
    return row(work, many, few, 1.3, faster=False, unit="MB", states=["driver"])


def levels_versus_pyfixest():
    entrants = ((name, "10M-purchases") for name in ("absorb", "shrink", "pyfixest"))
    absorbed, shrunken, theirs = in_turns(2, *entrants)
    work = "10M x 10 in process, a million users and 50,000 items {} / pyfixest"
    rows = ("absorbed", absorbed, 2), ("shrunken", shrunken, 3)
    held = [row(work.format(how), ours, theirs, most, faster=False) for how, ours, most in rows]
    return all(held)


def level_scans():
    [ours] = in_turns(0, ("levels_on_spark", "10M-purchases"))
    work, holds = "those fits on Spark: passes over the table", ours["scans"] <= 12
    print(f"| {work} | **{ours['scans']}** |  | at most 12 | {'yes' if holds else 'NO'} |")
    return holds


def level_memory():
    held = []
    for how, name in ("absorbed", "absorb_files"), ("shrunken", "shrink_files"):
        sizes = [in_turns(0, (name, f"{rows}M-purchases"))[0] for rows in (100, 10)]
        large, small = ({"driver": own["driver"] / 2**20} for own in sizes)
        times = " and ".join(f"{own['cold']:.0f} s" for own in sizes)
        work = f"the same levels {how}: peak memory in process, 100M rows / 10M ({times})"
        held.append(row(work, large, small, 1.2, faster=False, unit="MB", states=["driver"]))
    return all(held)


def lectures():
    if not shutil.which("Rscript"):
        print("| InstEval / lme4's lmer | not run: install r-cran-lme4 | | 5x faster | NO |")
        return False
    ours, theirs = in_turns(2, ("shrink_lectures", ""), ("lmer", ""))
    return row("InstEval with students and lecturers / lme4's `lmer`", ours, theirs, 5, faster=True)


def models():
    if not shutil.which("Rscript"):
        print("| all 2^20 models / R's BMS | not run: install r-cran-bms | | 100x faster | NO |")
        return False
    [ours], [theirs] = in_turns(3, ("enumerate_all", "")), in_turns(0, ("bms", ""))
    return row("all 2^20 models / R's BMS", ours, theirs, 100, faster=True)


BENCHMARKS = {
    "tall": at_least("fit 20M x 20 / MLlib", 10, 3, ("fit", "20Mx20"), ("mllib", "20Mx20")),
    "tall-in-process": as_released(
        "20M x 20 in process", 0.65, "fit_in_process", "20Mx20", repeats=3
    ),
    "flights": at_least(
        "20M flights / MLlib with RFormula",
        8,
        3,
        ("fit_flights", "20M-flights"),
        ("mllib_flights", "20M-flights"),
    ),
    "flights-in-process": as_released(
        "20M flights in process", 0.55, "fit_flights_in_process", "20M-flights", repeats=3
    ),
    "joined": at_most(
        "flights joined with weather and planes / gradient boosting",
        5,
        3,
        ("fit_joined_flights", ""),
        ("boost_joined_flights", ""),
    ),
    "first": same_rows("fit 20M x 20 / the first release", 1.25, "default", "first"),
    "dataframe": same_rows("20M x 20 from `spark.read.parquet` / by path", 1.5, "frame"),
    "where": same_rows("20M x 20 with a `where` on two columns / without", 1.5, "where"),
    "files": same_rows("20M x 20 in 2,000 files / in 8", 1.5, "files"),
    "batches": batch_sums,
    "updates": at_most(
        "the 300th update / the 30th", 1.2, 9, ("update_300", ""), ("update_30", "")
    ),
    "delta": same_rows("20M x 20 as a Delta table / as plain Parquet", 1.2, "delta"),
    "connect": same_rows("20M x 20 over Spark Connect / on classic Spark", 1.5, "connect"),
    "computed": versus(
        "a computed DataFrame, 20M x 20 / MLlib", 2, "fit_computed", "mllib_computed", "20Mx20"
    ),
    "listing": at_least(
        "list and plan 20,000 files / the first release",
        3,
        1,
        ("list_and_plan", "20000-files"),
        ("first list_and_plan", "20000-files"),
    ),
    "released-path": as_released("20M x 20 by path", 1.1, "fit", "20Mx20"),
    "released-frame": as_released("20M x 20 as a DataFrame", 1.1, "fit_frame", "20Mx20"),
    "released-where": as_released("20M x 20 with that `where`", 1.1, "fit_where", "20Mx20"),
    "released-delta": as_released("20M x 20 as a Delta table", 1.1, "fit", "20Mx20-delta"),
    "released-listing": as_released("plan 20,000 files", 1.5, "list_and_plan", "20000-files"),
    "released-spark-listing": as_released(
        "plan 20,000 files on Spark", 1.5, "plan_on_spark", "20000-files"
    ),
    "released-frame-listing": as_released(
        "plan a DataFrame of 20,000 files", 1.5, "plan_frame", "20000-files"
    ),
    "groups": at_most(
        "20M x 20 clustered by a million groups / not clustered",
        2.5,
        2,
        ("fit_clustered", "20M-grouped"),
        ("fit_unclustered", "20M-grouped"),
    ),
    "cluster-memory": cluster_memory,
    "levels": levels_versus_pyfixest,
    "level-scans": level_scans,
    "level-memory": level_memory,
    "lectures": lectures,
    "logistic": at_least(
        "logistic 10M x 20 / MLlib",
        6,
        3,
        ("fit_logistic", "10M-binary"),
        ("mllib_logistic", "10M-binary"),
    ),
    "gamma": at_least(
        "gamma 10M x 20 / MLlib", 3, 3, ("fit_gamma", "10M-amounts"), ("mllib_gamma", "10M-amounts")
    ),
    "glum": at_most(
        "logistic 10M x 20 in process / glum",
        1.5,
        2,
        ("fit_logistic_pandas", "10M-binary"),
        ("glum", "10M-binary"),
    ),
    "logistic-memory": logistic_memory,
    "curves": at_most(
        "10M x 20 with curves / with their columns stored",
        1,
        1,
        ("fit_curves", "10M-plain"),
        ("fit_made_curves", "10M-splines"),
    ),
    "many-curves": at_most(
        "curves on 200 columns of 50,000 rows / on 20",
        25,
        3,
        ("curves_of_200", ""),
        ("curves_of_20", ""),
    ),
    "chicago": sampler("chicago"),
    "wagepan": sampler("wagepan"),
    "wide": versus("fit 2M x 200 / MLlib", 5, "fit", "mllib", "2Mx200"),
    "shares": at_most(
        "the shares and the path of 60 terms among 200 / that fit of 2M rows",
        0.25,
        2,
        ("shares_and_path", "2Mx200-graded"),
        ("fit_graded", "2Mx200-graded"),
    ),
    "small-fit": at_most(
        "a small fit and its summary / without the shares and the path",
        1.2,
        21,
        ("small_fit", ""),
        ("small_fit_without_shares", ""),
    ),
    "small-summary": at_most(
        "that summary alone / without them",
        1.2,
        21,
        ("small_summary", ""),
        ("small_summary_without_shares", ""),
    ),
    "categorical": versus(
        "fit 10M rows, 300 levels / MLlib with RFormula", 4, "fit", "mllib", "10M-mixed"
    ),
    "predict": versus(
        "predict 20M rows to Parquet / MLlib", 1, "predict", "mllib_predict", "20Mx20"
    ),
    "models": models,
    "pandas": versus(
        "in process, 5M x 20 pandas / scikit-learn", 1, "fit_pandas", "scikit_learn", ""
    ),
    "marginal": marginal,
    "memory": memory,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        raise SystemExit(f"Unknown: {sorted(unknown)}. Choose from {list(BENCHMARKS)}.")
    print("| work / against | warm | cold | target (warm) | met |\n|---|---|---|---|---|")
    results = [BENCHMARKS[name]() for name in sys.argv[1:] or BENCHMARKS]
    sys.exit(not all(results))
