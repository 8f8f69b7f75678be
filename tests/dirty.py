"""Tables with real oddities that must stay in a fit, and with damage that must stay out.

Each returns the undamaged table and the table as the fit sees it.
"""

import numpy as np
from helpers import flights, least_squares_rmse, simulated

ROWS = 40_000


def _normal(rng):
    return simulated(ROWS, int(rng.integers(1000)), features=6).assign(y=lambda t: t["y"] + 50)


def _spend(rng):
    table = _normal(rng)
    return table.assign(y=np.exp(2 + 0.4 * table["x1"] + rng.normal(size=ROWS)))


def _mostly_zero(rng):
    table = _spend(rng)
    return table.assign(y=table["y"] * (rng.random(ROWS) < 0.15))


def _two_valued(rng):
    table = _normal(rng)
    return table.assign(y=1.0 * (table["y"] > 59))


def _rare_level(rng):
    shop = rng.choice(["east", "west", "airport"], ROWS, p=[0.6, 0.3994, 0.0006])
    table = _normal(rng)
    return table.assign(shop=shop, y=table["y"] + 300 * (shop == "airport"))


def _rare_flag(rng):
    table = _normal(rng).assign(sale=1 * (rng.random(ROWS) < 0.0005))
    return table.assign(y=table["y"] - 400 * table["sale"])


def _noisy_level(rng):
    table = _normal(rng).assign(kind=rng.choice(["retail", "trade"], ROWS, p=[0.97, 0.03]))
    return table.assign(y=table["y"] + rng.normal(0, 40, ROWS) * (table["kind"] == "trade"))


def _fanning(rng):
    table = _normal(rng)
    return table.assign(y=table["y"] + rng.normal(size=ROWS) * np.exp(table["x2"]))


def _large_customers(rng):
    table = _normal(rng)
    size = table["x1"] * np.where(rng.random(ROWS) < 0.02, 1000, 1)
    return table.assign(x1=size, y=table["y"] + 3 * (size - table["x1"]))


def _price_plans(*dear):
    """The many cheap plans differ too little to show the slope that the dear ones follow."""

    def make(rng):
        table, plan = _normal(rng), rng.choice([40, 41, *dear], ROWS, p=[0.46, 0.46, 0.03, 0.05])
        return table.assign(plan=plan, y=table["y"] + 0.04 * plan)

    return make


def _missing_together(rng):
    table, hit = _normal(rng), rng.random(ROWS) < 0.04
    return table, table.assign(x2=table["x2"].mask(hit, 99_999), y=table["y"].mask(hit, 99))


def _downtown(rng):
    """A second population: one far value of a feature, a little off the others' line."""
    table, downtown = _normal(rng), rng.random(ROWS) < 0.25
    return table.assign(
        x2=table["x2"].mask(downtown, 25),
        x4=table["x4"] + 3 * downtown,
        y=table["y"] + 2 * downtown,
    )


def _flights(rng):
    return flights().sample(ROWS, random_state=rng).reset_index(drop=True)


def _real(make):
    return lambda rng: (table := make(rng), table)


def _spoilt(make, column, share, how):
    def build(rng):
        table = make(rng)
        hit = rng.random(ROWS) < share
        return table, table.assign(
            **{column: table[column].astype(float).mask(hit, how(table[column]))}
        )

    return build


REAL = {
    "flights": _real(_flights),
    "skewed flights": _real(lambda rng: _flights(rng).drop(columns="dep_delay")),
    "lognormal": _real(_spend),
    "mostly zero": _real(_mostly_zero),
    "two-valued": _real(_two_valued),
    "rare level": _real(_rare_level),
    "rare flag": _real(_rare_flag),
    "a noisy level": _real(_noisy_level),
    "fanning noise": _real(_fanning),
    "a second population": _real(_downtown),
    "two far values": _real(_price_plans(600, 2000)),
    "a far value vouches for a farther": _real(_price_plans(100, 5000)),
    "far rows on the line": _real(_large_customers),
}
DAMAGED = {
    "a few sentinels": _spoilt(_flights, "y", 0.002, lambda y: -88_888),
    "many sentinels": _spoilt(_flights, "y", 0.3, lambda y: 77_777),
    "cents": _spoilt(_normal, "y", 0.03, lambda y: 100 * y),
    "feature sentinel": _spoilt(_flights, "air_time", 0.02, lambda x: 99_999),
    "near sentinel in a weak feature": _spoilt(
        lambda rng: (t := _normal(rng)).assign(y=t["y"] + 0.12 * t["x2"]), "x2", 0.03, lambda x: 20
    ),
    "wrong unit": _spoilt(_normal, "x3", 0.08, lambda x: 60 * x),
    "sentinel among zeros": _spoilt(_mostly_zero, "y", 0.02, lambda y: 55_555),
    "sentinel in a two-valued target": _spoilt(_two_valued, "y", 0.02, lambda y: 999),
    "sentinel in a flag": _spoilt(_rare_flag, "sale", 0.01, lambda x: -999),
    "sentinels beside a rare level": _spoilt(_rare_level, "y", 0.2, lambda y: 1e7),
    "sentinels in a feature and the target": _missing_together,
    "shift": _spoilt(_normal, "y", 0.25, lambda y: y - 14),
    "zero for missing": _spoilt(_normal, "y", 0.15, lambda y: 0),
    "largest float target": _spoilt(_normal, "y", 0.01, lambda y: 1.7e308),
    "largest float feature": _spoilt(_normal, "x2", 0.01, lambda x: -1.7e308),
}


def check(fit, clean, dirty):
    """The fit must predict the undamaged rows as well as least squares on those rows does."""
    rmse = np.sqrt((fit.predict(clean)["residual"] ** 2).mean())
    assert rmse < 1.005 * least_squares_rmse(clean, clean)
    damaged = (clean != dirty).any(axis=1).sum()
    assert fit.rows["read"] - fit.rows["used"] <= damaged + 4
