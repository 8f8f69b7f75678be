"""The paper's experiments, run with the product: python -m benchmarks.reproduce

Writes a figure for each to docs/figures, and prints the numbers that docs/paper.md quotes.
"""

import logging
import os
import tomllib
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes
from threadpoolctl import threadpool_limits

import dcbms
from benchmarks import figures
from dcbms.datasets import Simulation

PUBLISHED = tomllib.loads((Path(__file__).parents[1] / "conf/paper.toml").read_text())
METHODS = ("bma", "mpm", "aic", "bic", "spike-slab")
TRUTH = Simulation().truth
SHORT_CHAINS = {"chains": 2, "warmup": 20, "draws": 40}  # the paper's 1,000 sweeps would take hours


def table(rows, outliers, magnitude, seed):
    simulation = Simulation(rows, outliers=outliers, magnitude=magnitude, seed=seed)
    return next(simulation.parts()).to_pandas()


def variants(train, subsets, methods):
    """Each method: undivided, under the paper's two combinations, and with dcbms's defaults."""
    bases = {
        "undivided": dcbms.fit(train, **PUBLISHED | {"subsets": 1}),
        "model": (divided := dcbms.fit(train, **PUBLISHED | {"subsets": subsets})),
        "estimate": divided.refit(combine="estimate"),
        "defaults": dcbms.fit(train, target="y"),
    }
    for (variant, base), method in product(bases.items(), methods):
        changes = {"method": method, **(SHORT_CHAINS if method == "spike-slab" else {})}
        yield variant, method, base if method == "bma" else base.refit(**changes)


def trial(experiment, rows, subsets, outliers, magnitude, seed, methods=METHODS):
    train, test = table(rows, outliers, magnitude, seed), table(50, 0, 0, 10_000 + seed)
    for variant, method, fit in variants(train, subsets, methods):
        predicted, found = fit.predict(test), fit.coefficients.loc[list(TRUTH)]
        truth = pd.Series(TRUTH)
        yield {
            "experiment": experiment,
            "variant": variant,
            "method": method,
            "seed": seed,
            "subsets": subsets,
            "outliers": outliers,
            "magnitude": magnitude,
            "rmse": np.sqrt((predicted["residual"] ** 2).mean()),
            "coverage": predicted["y"].between(predicted["lower"], predicted["upper"]).mean(),
            "width": (predicted["upper"] - predicted["lower"]).mean(),
            "true model": fit.selected == list(TRUTH),
            "coefficient coverage": truth.between(found["lower"], found["upper"]).mean(),
            **{name: found[name].iloc[0] for name in ("mean", "lower", "upper")},
        }


def unlimited(seed):
    """The published settings without their limit on the size of a model."""
    for outliers in 0, 5:
        fit = dcbms.fit(table(5000, outliers, 10_000, seed), **PUBLISHED | {"max_terms": None})
        yield {
            "experiment": "unlimited",
            "outliers": outliers,
            "size": len(fit.selected),
            "true model": fit.selected == list(TRUTH),
        }


def diabetes(seed):
    whole = load_diabetes(as_frame=True).frame.rename(columns={"target": "y"})
    whole["y"] -= whole["y"].mean()
    test = whole.sample(45, random_state=seed)
    # The columns have unit norm, so coefficients run to hundreds and the prior must allow that.
    published = PUBLISHED | {"sigma0": 1000.0, "max_terms": None}
    settings = {
        "undivided": published | {"subsets": 1},
        "model": published | {"subsets": 5},
        "defaults": {"target": "y"},
    }
    for variant, chosen in settings.items():
        rows = dcbms.fit(whole.drop(test.index), **chosen).predict(test)
        for place, row in enumerate(rows.itertuples()):
            yield {
                "experiment": "diabetes",
                "variant": variant,
                "seed": seed,
                "row": place,
                "lower": row.lower - row.y,
                "upper": row.upper - row.y,
                "coverage": row.lower <= row.y <= row.upper,
                "width": row.upper - row.lower,
            }


def jobs():
    for outliers, seed in product((0, 1, 5, 20, 50), range(10)):
        yield (
            trial,
            "count",
            5000,
            50,
            outliers,
            10_000,
            seed,
            METHODS if seed < 3 else METHODS[:-1],
        )
    for magnitude, seed in product((1, 10, 100, 1000, 10_000), range(10)):
        yield trial, "magnitude", 5000, 10, 1, magnitude, seed
    for seed in range(40):
        yield (
            trial,
            "coefficients",
            5000,
            10,
            1,
            10_000,
            seed,
            METHODS if seed < 20 else METHODS[:1],
        )
    for subsets, seed in product((10, 50), range(2)):
        for outliers in 0, 1, 10, 20, 30, 40, 50:
            yield trial, "million count", 10**6, subsets, outliers, 10_000, seed, METHODS[:1]
        for magnitude in 100, 10**4, 10**6:
            yield trial, "million magnitude", 10**6, subsets, 1, magnitude, seed, METHODS[:1]
    for seed in range(20):
        yield unlimited, seed
        yield diabetes, seed


def run(job):
    logging.disable()
    with threadpool_limits(1):
        return list(job[0](*job[1:]))


def million_row_seconds():
    train, seconds = table(10**6, 1, 10_000, 0), {}
    for subsets in 1, 1, 10, 50:  # the first warms up
        start = perf_counter()
        dcbms.fit(train, **PUBLISHED | {"subsets": subsets})
        seconds[subsets] = round(perf_counter() - start, 2)
    return seconds


def report(results):
    def show(experiment, by, columns):
        part = results[results["experiment"] == experiment]
        part = part[part["method"].fillna("bma") == "bma"] if "method" not in by else part
        print(
            f"\n{experiment}\n{part.groupby(by)[columns].mean().astype(float).round(3).to_string()}"
        )

    show("count", ["variant", "outliers"], ["rmse", "true model"])
    show("magnitude", ["variant", "magnitude"], ["rmse", "coverage", "width"])
    show("coefficients", ["variant", "method"], ["true model", "coefficient coverage", "rmse"])
    show("million count", ["variant", "subsets", "outliers"], ["rmse"])
    show("unlimited", ["outliers"], ["true model", "size"])
    show("diabetes", ["variant"], ["coverage", "width"])


if __name__ == "__main__":
    started = perf_counter()
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = pd.DataFrame([row for rows in pool.map(run, jobs()) for row in rows])
    Path("out").mkdir(exist_ok=True)
    results.to_csv("out/reproduce.csv", index=False)
    figures.draw_all(results, Path("docs/figures"))
    report(results)
    print(f"\nSeconds for a million rows, by R: {million_row_seconds()}")
    print(f"All of this took {perf_counter() - started:.0f} s.")
