"""How often an update blames a clean night, and how often it leaves out a damaged one.

    python -m benchmarks.nights [TABLES [FIRST_SEED]]

Each table has its own family, size of day, noise shared within a day, and length of first fit. It
is then updated night by night. After the last, each kind of damage is tried on one more night.
"""

import logging
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import dcbms

NIGHTS = 25
BLAME = {"far-batches", "left-out-batches", "lasting-change"}
TARGETS = {
    "gaussian": lambda rng, eta: 50 + 10 * (eta + rng.standard_t(5, len(eta))),
    "binomial": lambda rng, eta: rng.binomial(1, expit(eta - 1)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta / 2)),
    "gamma": lambda rng, eta: rng.gamma(2, 40 * np.exp(eta / 2)),
}
DAMAGE = {
    "a price in cents": lambda day: day.assign(price=100 * day["price"]),
    "a shuffled target": lambda day: day.assign(y=day["y"].to_numpy()[::-1]),
    "an inverted flag": lambda day: day.assign(promo=1 - day["promo"]),
}


@dataclass(frozen=True)
class Shop:
    """The traits of one table, which a seed draws."""

    seed: int
    family: str
    usual_rows: int
    day_noise: float
    weekend: float  # the effect of two days in seven, which no column explains
    first_days: int

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([24, seed])
        traits = [200, 1000, 5000], [0.02, 0.1, 0.3], [0, 0, 0.5], [7, 14, 40]
        return cls(seed, list(TARGETS)[seed % len(TARGETS)], *map(rng.choice, traits))

    def day(self, number, rows=None):
        rng = np.random.default_rng([24, self.seed, number])
        rows = rows or int(self.usual_rows * rng.lognormal(0, 0.8)) + 1
        day = pd.DataFrame(
            {
                "price": rng.lognormal(1, 0.35, rows),
                "promo": rng.binomial(1, rng.uniform(0.2, 0.5), rows),
                "region": rng.choice(list("NESW"), rows, p=[0.6, 0.25, 0.13, 0.02]),
                "heat": 2 * np.sin(number / 20) + rng.normal(size=rows),
                "rain": rng.exponential(),  # one value for the whole day
            }
        )
        eta = 2 - 0.7 * day["price"] + day["promo"] + 0.5 * (day["region"] == "E")
        eta += 0.1 * day["heat"] + self.weekend * (number % 7 > 4) + self.day_noise * rng.normal()
        return day.assign(y=TARGETS[self.family](rng, eta))


def write(table, number, day):
    folder = table / f"day={np.datetime64('2026-01-01') + number}"
    folder.mkdir(parents=True, exist_ok=True)
    day.to_parquet(folder / "rows.parquet", index=False)


def blame(fit):
    return [notice["text"] for notice in fit.summary["notices"] if notice["code"] in BLAME]


def run_table(shop, table, nights=NIGHTS):
    """Return what each blaming run said, and the kinds of damage that were left out."""
    for number in range(shop.first_days):
        write(table, number, shop.day(number))
    fit = dcbms.fit(table, "y", family=shop.family, exclude="day")
    said, last = [blame(fit)], shop.first_days + nights
    for number in range(shop.first_days, last):
        write(table, number, shop.day(number))
        fit = fit.update(table)
        said.append(blame(fit))
    caught = []
    for kind, damage in DAMAGE.items():
        write(table, last, damage(shop.day(last, shop.usual_rows)))
        if fit.update(table).summary["update"]["left_out"]:
            caught.append(kind)
    return [texts for texts in said if texts], caught


def main(tables=40, first_seed=0):
    logging.getLogger("dcbms").addHandler(logging.NullHandler())
    blamed, tried, caught = 0, Counter(), Counter()
    for shop in map(Shop.drawn, range(first_seed, first_seed + tables)):
        with tempfile.TemporaryDirectory() as folder:
            said, kinds = run_table(shop, Path(folder))
        for texts in said:
            print(shop, *texts, flush=True)
        blamed += len(said)
        tried[shop.usual_rows] += 1
        caught.update((shop.usual_rows, kind) for kind in kinds)
    print(
        f"{blamed} runs blamed a batch, in {tables} first fits and {tables * NIGHTS:,} clean nights"
    )
    for rows in sorted(tried):
        found = ", ".join(f"{kind} {caught[rows, kind]}" for kind in DAMAGE)
        print(f"left out, of {tried[rows]} nights of {rows:,} rows with each: {found}")
    return blamed <= tables * NIGHTS / 500


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
