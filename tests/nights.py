"""A table that grows by a day each night, in each way of storing it, and its story."""

import shutil

import lake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import notices, warned

import dcbms
from dcbms.stats.families import FAMILIES

DAMAGE = {
    "cents": lambda day: day.assign(price=100 * day["price"]),
    "shuffled": lambda day: day.assign(y=day["y"].to_numpy()[::-1]),
    "inverted": lambda day: day.assign(promo=1 - day["promo"]),
    "stuck": lambda day: day.assign(promo=0),
    "zeroed": lambda day: day.assign(y=0 * day["y"]),
    "unlabelled": lambda day: day.assign(y=np.nan),
}
BLAME = "far-batches", "left-out-batches", "unmended-batches", "lasting-change"


def date(number):
    return str(np.datetime64("2026-03-01") + number)


def sales(number, family="gaussian", slope=-2.0, rows=1500):
    """One day, whose rows share some noise. `heat` follows `price`, and has no effect."""
    rng = np.random.default_rng([7, number])
    rows = int(rows * rng.uniform(0.6, 1.4))
    day = pd.DataFrame({"price": rng.uniform(1, 3, rows), "promo": rng.integers(2, size=rows)})
    day["heat"] = day["price"] + rng.normal(0, 0.4, rows)
    day["shop"] = rng.choice(["north", "south", "west"], rows)
    eta = slope * (day["price"] - 2) + 1.5 * day["promo"] + 0.5 * (day["shop"] == "west")
    eta = eta.to_numpy() + 0.05 * rng.normal()
    return day.assign(y=FAMILIES[family].simulate(FAMILIES[family].link.inverse(eta), rng) * 1.0)


def blamed(fit):
    return [text for code in BLAME for text in notices(fit, code)]


class Folders:
    """Parquet files in a folder for each day. Writing a day again replaces it."""

    def __init__(self, folder):
        self.path = folder / "table"

    def write(self, number, rows):
        place = self.path / f"day={date(number)}"
        place.mkdir(parents=True, exist_ok=True)
        self.save(rows, place)

    def save(self, rows, place):
        for part in range(2):
            rows[part::2].to_parquet(place / f"part-{part}.parquet", index=False)

    def remove(self, number):
        shutil.rmtree(self.path / f"day={date(number)}")

    def started(self, days, draw=sales, **settings):
        for number in range(days):
            self.write(number, draw(number))
        return self.fit(**settings)

    def fit(self, **settings):
        return dcbms.fit(self.path, "y", **({"exclude": "day"} | settings))


class CsvFiles(Folders):
    def write(self, number, rows):
        self.path.mkdir(exist_ok=True)
        rows.assign(day=date(number)).to_csv(self.path / f"sales-{date(number)}.csv", index=False)


def _as_arrow(number, rows):
    return pa.Table.from_pandas(rows.assign(day=date(number)), preserve_index=False)


class Delta(Folders):
    def write(self, number, rows):
        self.append(number, rows, mode="overwrite", predicate=f"day = '{date(number)}'")

    def append(self, number, rows, mode="append", **options):
        write = pytest.importorskip("deltalake").write_deltalake
        write(self.path, _as_arrow(number, rows), partition_by=["day"], mode=mode, **options)

    def compact(self):
        pytest.importorskip("deltalake").DeltaTable(self.path).optimize.compact()


class Iceberg(Folders):
    def __init__(self, folder):
        pytest.importorskip("pyiceberg")
        self.table, self.days = (
            lake.iceberg_table(folder, _as_arrow(0, sales(0)).schema, "day"),
            set(),
        )

    @property
    def path(self):
        return self.table.metadata_location

    def write(self, number, rows):
        if number in self.days:
            self.table.delete(f"day = '{date(number)}'")
        self.append(number, rows)

    def append(self, number, rows):
        self.table.append(_as_arrow(number, rows))
        self.days.add(number)

    def compact(self):
        lake.compact_iceberg(self.table)


def assert_alike(fit, other, within):
    """The selected coefficients agree to within so many standard errors."""
    own = other.coefficients[other.coefficients["term"].isin(other.selected)]
    apart = (fit.coefficients["mean"][own.index] - own["mean"]) / own["sd"]
    assert len(apart)
    assert apart.abs().max(skipna=False) <= within


def tell_the_story(table, folder, **reading):
    """A bad night, its repair, and then a real change. Every night's fit is stored and loaded."""
    stored = folder / "fit"
    table.started(8, **reading).save(stored)

    def night(number, rows):
        table.write(number, rows)
        dcbms.load(stored).update(table.path, **reading).save(stored, overwrite=True)
        return dcbms.load(stored)

    first, bad = dcbms.load(stored), DAMAGE["shuffled"](sales(8))
    fit = night(8, bad)
    assert warned(fit, "left-out-batches", date(8))
    pd.testing.assert_frame_equal(fit.coefficients, first.coefficients)
    assert fit.rows["rejected"] == len(bad) == fit.rows["read"] - first.rows["read"]
    assert fit.files["read"].sum() == fit.rows["read"]

    fit = night(8, sales(8))
    assert blamed(fit) == []
    fresh = table.fit(**reading)
    assert fit.rows.to_dict() == fresh.rows.to_dict()
    assert_alike(fit, fresh, 0.05)

    for number in 9, 10, 11:
        fit = night(number, sales(number, slope=-3.0))
        assert bool(fit.rows["rejected"]) == (number < 11)
    for each in fit, table.fit(**reading):
        [said] = blamed(each)
        assert date(9) in said
        assert "'price' goes from about -2" in said
        assert "heat" not in said
    history = fit.history
    assert history["kind"].tolist() == ["fit", *["update"] * 5]
    assert history["left_out"].map(len).tolist() == [0, 1, 0, 1, 1, 0]
    assert history["error_ratio"][1] > 1.8 > 1.1 > history["error_ratio"][2]
    return fit
