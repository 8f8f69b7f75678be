"""Clean tables that follow a family's own model, with their traits mixed at random by a seed.

Nothing in them is damage, so a default fit must do no harm: `harms` lists what it did. A new
feature of dcbms adds its columns to `COLUMNS`, its target to `TARGETS`, its setting to `TRAITS`, or
its way to a fit to `ROUTES`.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import dcbms


def _sometimes(rng, rows, low, high):
    return rng.random(rows) < rng.uniform(low, high)


COLUMNS = {
    "bell": lambda rng, n: rng.normal(40, 7, n),
    "uniform": lambda rng, n: rng.uniform(-1e-4, 1e-4, n),
    "income": lambda rng, n: np.round(rng.lognormal(10, 1.3, n), -2),
    "pareto": lambda rng, n: rng.pareto(1.5, n),
    "returns": lambda rng, n: rng.standard_t(2.5, n),
    "seconds": lambda rng, n: 1.7e9 + np.sort(rng.uniform(0, 3e7, n)),
    "visits": lambda rng, n: rng.geometric(rng.choice([0.1, 0.6, 0.9]), n) - 1,
    "rating": lambda rng, n: rng.choice(5, n, p=[0.04, 0.03, 0.08, 0.25, 0.6]),
    "tiers": lambda rng, n: rng.choice([1, 10, 100, 5000], n, p=[0.4, 0.35, 0.15, 0.1]),
    "flag": lambda rng, n: _sometimes(rng, n, 0.04, 0.96),
    "refund": lambda rng, n: -rng.lognormal(3, 1, n) * _sometimes(rng, n, 0.05, 0.7),
    "topcoded": lambda rng, n: np.minimum(rng.exponential(size=n), rng.uniform(0.5, 3)),
    "towns": lambda rng, n: rng.normal(rng.choice([-20, 0, 300], n, p=[0.1, 0.7, 0.2])),
    "wholesale": lambda rng, n: (
        rng.gamma(3, size=n) * np.where(_sometimes(rng, n, 0.02, 0.3), 80, 1)
    ),
    "region": lambda rng, n: rng.choice(list("NESWC"), n, p=[0.5, 0.25, 0.12, 0.08, 0.05]),
    "grade": lambda rng, n: rng.choice(["K", "1", "2", "3"], n),
}


@dataclass
class Case:
    table: pd.DataFrame
    eta: np.ndarray
    settings: dict
    peer: object = None  # statsmodels' family
    words: list = field(default_factory=list)
    of_users: np.ndarray | None = None  # their part of eta

    @property
    def plain_features(self):
        return [name for name in self.settings["features"] if name != "user_id"]

    @property
    def weights(self):
        return self.table.get("weight", pd.Series(1.0, self.table.index))


def _normal(rng, case):
    rows = len(case.eta)
    noise = [
        rng.normal(size=rows),
        rng.laplace(size=rows),
        rng.lognormal(0, 0.8, rows),
        rng.normal(size=rows) * np.exp(case.eta / 2),
    ][rng.integers(4)]
    return rng.choice([1e-4, 1, 1e6]) * (5 + case.eta + noise / np.sqrt(case.weights))


def _exposure(rng, case):
    if rng.random() < 0.5:
        return 1.0
    rows = len(case.eta)
    kinds = rng.uniform(0.01, 1, rows), np.where(rng.random(rows) < 0.15, 365, 1)
    case.table["size"], case.settings["exposure"] = kinds[rng.integers(2)], "size"
    return case.table["size"]


def _mean(rng, case, *levels):
    return rng.choice(levels) * _exposure(rng, case) * np.exp(case.eta)


def _successes(rng, case):
    trials = 1
    if rng.random() < 0.5:
        trials = case.table["size"] = rng.choice([2, rng.choice([9, 3000])], len(case.eta))
        case.settings["trials"] = "size"
    return rng.binomial(trials, expit(case.eta + rng.choice([-2, 0, 1])))


def _overdispersed(rng, case):
    return rng.poisson(_mean(rng, case, 0.5, 8, 3e4) * rng.gamma(2, 0.5, len(case.eta)))


def _claims(rng, case):
    claims = rng.poisson(np.sqrt(mean := _mean(rng, case, 0.2, 4)))
    return rng.gamma(claims, 100 * np.sqrt(mean))


LOG = sm.families.links.Log()
TARGETS = [
    ("gaussian", _normal, sm.families.Gaussian()),
    ("gaussian", _normal, sm.families.Gaussian()),
    ("binomial", _successes, sm.families.Binomial()),
    (
        "poisson",
        lambda rng, case: rng.poisson(_mean(rng, case, 0.3, 3, 1e4)),
        sm.families.Poisson(),
    ),
    ("poisson", _overdispersed, sm.families.Poisson()),
    ("negative-binomial", _overdispersed, sm.families.NegativeBinomial(alpha=0.5)),
    (
        "gamma",
        lambda rng, case: rng.gamma(rng.choice([0.6, 2, 20]), _mean(rng, case, 0.01, 500)),
        sm.families.Gamma(LOG),
    ),
    ("tweedie", _claims, sm.families.Tweedie(LOG, var_power=1.5)),
]


def _weights(rng, case):
    case.table["weight"], case.settings["weights"] = rng.gamma(6, 0.2, len(case.eta)), "weight"


def _clusters(rng, case):
    shop = case.table["shop"] = rng.integers(len(case.eta) // 6, size=len(case.eta))
    case.eta, case.settings["cluster_by"] = case.eta + rng.normal(0, 0.25, len(shop))[shop], "shop"


def _gaps(rng, case):
    name = case.settings["features"][-1]
    values = case.table[name].astype(float if case.table[name].dtype.kind in "bif" else object)
    case.table[name] = values.mask(rng.random(len(values)) < rng.choice([0.02, 0.2]))


def _users(rng, case):
    """An ID of busy and of rare users, which in half of the tables has no effect."""
    rows = len(case.eta)
    user = (rows / rng.choice([8, 30]) * rng.random(rows) ** 2).astype(int)
    case.table["user_id"] = user if rng.random() < 0.5 else user.astype(str)
    case.settings["features"].insert(0, "user_id")
    case.of_users = rng.choice([0, 0.3]) * rng.normal(size=rows)[user]
    case.eta = case.eta + case.of_users


TRAITS = {"weights": _weights, "clusters": _clusters, "gaps": _gaps, "users": _users}


def _fresh(case, folder):
    return dcbms.fit(case.table, "y", **case.settings)


def _stored(case, folder):
    _fresh(case, folder).save(folder / "fit")
    return dcbms.load(folder / "fit").refit(method="hpm")


def _updated(case, folder):
    late = case.table.get("shop", case.table.index) % 4 == 0
    case.table[~late].to_parquet(folder / "early.parquet", index=False)
    fit = dcbms.fit(folder, "y", **case.settings)
    case.table[late].to_parquet(folder / "late.parquet", index=False)
    return fit.update(folder)


def _nightly(case, folder):
    """Ten days of very different sizes, of which the last two come as updates."""
    day = (case.table.get("shop", case.table.index) % 55 * 2 + 0.25) ** 0.5 - 0.5
    for number in range(10):
        (folder / f"day={number}").mkdir()
        case.table[day.astype(int) == number].to_parquet(
            folder / f"day={number}/0.parquet", index=False
        )
        if number == 7:
            fit = dcbms.fit(folder, "y", **case.settings)
        elif number > 7:
            fit = fit.update(folder)
    return fit


ROUTES = [_fresh, _nightly, _stored, _updated]


def generate(seed, sizes):
    """A case, and the route by which it is to be fitted."""
    rng = np.random.default_rng([23, seed])
    rows, kinds = rng.choice(sizes), rng.choice(list(COLUMNS), rng.integers(2, 6), replace=False)
    table = pd.DataFrame({str(kind): COLUMNS[kind](rng, rows) for kind in kinds})
    case = Case(table, np.zeros(rows), {"features": list(table)})
    for _, values in table.items():
        if values.dtype.kind not in "bif":
            values = values.map(dict(zip(values.unique(), rng.normal(size=9), strict=False)))
        values = values.to_numpy(float) - values.mean()
        unit = max(values.std(), np.abs(values).max() / 5)
        case.eta += (
            (rng.random() < 0.55) * rng.choice([-1, 1]) * rng.uniform(0.1, 0.5) * values / unit
        )
    for name, add in TRAITS.items():
        if rng.random() < 0.25:
            add(rng, case)
            case.words.append(name)
    case.settings["family"], draw_target, case.peer = TARGETS[rng.integers(len(TARGETS))]
    table["y"] = draw_target(rng, case)
    route = ROUTES[rng.integers(len(ROUTES))]
    case.words += [f"{rows} rows", route.__name__, str(case.settings)]
    return case, route


def _likeliest(case, rows):
    """statsmodels' fit of every feature, with a sandwich, and its standardised columns."""
    columns = pd.get_dummies(rows[case.plain_features], drop_first=True, dtype=float)
    columns = columns.astype(float)
    if case.of_users is not None and case.of_users.any():  # the peer is told their effects
        columns["user_id"] = case.of_users[rows.index]
    columns = ((columns - columns.mean()) / columns.std()).assign(one=1.0)
    trials = rows["size"] if "trials" in case.settings else 1
    model = sm.GLM(
        rows["y"] / trials,
        columns,
        case.peer,
        var_weights=case.weights[rows.index] * trials,
        exposure=rows["size"] if "exposure" in case.settings else None,
    )
    groups = rows.get("shop", rows.index).to_numpy()
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}), columns


def _null_deviance(peer):
    model = peer.model
    known = {"var_weights": model.var_weights, "offset": model._offset_exposure + 0 * model.endog}
    return sm.GLM(model.endog, np.ones(len(model.endog)), model.family, **known).fit().deviance


def harms(case, fit):
    """Yield each way in which a fit falls short of plain maximum likelihood on the clean rows."""
    discarded = fit.rows["screened"] + fit.rows["rejected"]
    if discarded > 1 + len(case.table) / 500:
        yield f"{discarded} rows are discarded"

    rows = case.table.dropna()
    peer, columns = _likeliest(case, rows)
    one_row_rules = peer.get_hat_matrix_diag(observed=False).max() > 0.9  # as a long tail's may
    for notice in fit.summary["notices"]:
        true = notice["code"] == "thin-support" and one_row_rules
        if notice["severity"] == "serious" and not true:
            yield notice["text"]

    precision = np.linalg.inv(peer.cov_params())
    for term in case.plain_features:
        own = columns.columns.str.startswith(term)
        wald = peer.params[own] @ np.linalg.solve(peer.cov_params().loc[own, own], peer.params[own])
        classical = wald * np.diag(peer.cov_params())[own].sum()
        classical /= peer.scale * np.diag(peer.normalized_cov_params)[own].sum()
        if min(wald, classical) > 70 * own.sum() and term not in fit.selected:
            yield f"{term} is left out"
    means = fit.predict(rows)["prediction"] / (rows["size"] if "exposure" in case.settings else 1)
    change = np.linalg.lstsq(columns, peer.family.link(means), rcond=None)[0] - peer.params
    if "user_id" in columns:  # shrunken effects take only a part of the true ones
        if (
            peer.tvalues["user_id"] ** 2 > 2 * rows["user_id"].nunique() + 100
            and "user_id" not in fit.selected
        ):
            yield "user_id is left out"
        change[["user_id", "one"]] = 0
    if not change @ precision @ change < 30 * len(change):
        yield f"predictions are {np.sqrt(change @ precision @ change):.0f} standard errors off"

    if len(rows) == len(case.table):  # the peer has the same rows
        shares, explained = fit.terms["importance"].sum(), 1 - peer.deviance / _null_deviance(peer)
        by_chance = 20 * len(columns.columns) / len(rows)  # in the terms that are left out
        if "user_id" in columns:  # whose effects are uncertain
            by_chance += (
                0.5 * peer.params["user_id"] ** 2 / np.var(columns @ peer.params) * explained
            )
        if not abs(shares - explained) < 0.1 * explained + by_chance:
            yield f"the shares add up to {shares:.3f}, and not to {explained:.3f}"
