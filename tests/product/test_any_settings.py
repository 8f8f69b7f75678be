"""Random settings on small awkward tables: a sound fit or a clear error, and never a crash."""

import numpy as np
import pandas as pd
import pytest
from helpers import write_parts

import dcbms
from dcbms.stats.families import FAMILIES
from dcbms.workflow.plan import subsets

CHOICES = {
    "method": ["bma", "mpm", "hpm", "aic", "bic", "spike-slab"],
    "prior": ["g", "g", "conjugate", "hyper-g"],
    "combine": ["pooled", "model", "estimate"],
    "metric": ["euclidean", "rkhs"],
    "subsets": ["auto", 1, 2, 3, 7],
    "split_by": [None, None, "group"],
    "intercept": [True, True, False],
    "weights": [None, "w"],
    "max_terms": [None, None, 2],
    "always": [[], [], ["b"], ["kind"]],
    "features": [None, ["a"], ["*", "a:kind"], ["kind:flag", "a:b"]],
    "model_prior": ["beta-binomial", "uniform"],
    "row_screen": ["auto", "off", 3],
    "search": ["auto", "auto", "sample"],
    "power_selection": [False, True],
}
FURTHER_CHOICES = {
    "family": ["auto", *FAMILIES, "binomial"],
    "errors": ["auto", "classical", "robust"],
    "cluster_by": [[], [], ["day"], ["day", "group"]],
    "missing": ["auto", "drop", "flag"],
    "curves": [False, True],
    "offset": [None, None, "known"],
}
REFUSED = {6: "14 complete rows cannot fill 7 subsets", 27: "6 complete rows cannot fill 3 subsets"}
FURTHER_REFUSED = {
    **dict.fromkeys([15, 17, 25], "A binomial target has two values"),  # over 5% are damaged
    24: "14 complete rows cannot fill 7 subsets",
    33: "13 complete rows cannot fill 3 subsets",
    36: "14 complete rows cannot fill 3 subsets",
    48: "A sandwich needs the model with all 14 columns",
}
LEVELS_REFUSED = {218: "A binomial target has two values"}


def awkward(rng, sizes=(6, 9, 14, 40, 150, 600)):
    rows = int(rng.choice(sizes))
    table = pd.DataFrame(
        rng.standard_t(3, (rows, 2)) * 10.0 ** rng.integers(-6, 7, 2), columns=["a", "b"]
    )
    table["kind"] = rng.choice(["p", "q", "r"], rows, p=[0.03, 0.57, 0.4])
    table["flag"], table["same"], table["twin"] = rng.random(rows) < 0.1, 7.7, -table["a"]
    table["group"] = rng.choice(
        ["g1", "g2", "g3", "g4", None], rows, p=[0.5, 0.3, 0.15, 0.03, 0.02]
    )
    table["w"] = rng.choice([0, 0.01, 1, 50], rows, p=[0.02, 0.08, 0.8, 0.1])
    signal = rng.choice([0, 1, 1000]) * table["a"] / table["a"].std() + (table["kind"] == "q")
    table["y"] = signal + rng.choice([0, 1, 1]) * rng.normal(size=rows)
    for column, value in ("y", 1e12), ("b", np.nan), ("a", -1e200):
        table.loc[rng.random(rows) < rng.choice([0, 0.03]), column] = value
    return table


def draw(choices, rng):
    return {name: options[rng.integers(len(options))] for name, options in choices.items()}


def draw_with_further_choices(seed):
    """Draw a table and all the settings, and give way where two of them would be refused."""
    rng = np.random.default_rng([seed, 1])
    table = awkward(rng, sizes=(14, 40, 150, 600))  # fewer rows seldom support a sandwich
    settings = draw(CHOICES | FURTHER_CHOICES, rng)
    if settings["cluster_by"]:
        table["day"] = rng.integers(40, size=len(table))
        if settings["errors"] == "classical":
            settings["errors"] = "auto"
    if settings["cluster_by"] or settings["errors"] == "robust":
        settings["combine"] = "pooled"
    if settings["offset"]:
        table["known"] = rng.normal(size=len(table))
    if settings["family"] not in ("auto", "gaussian"):
        settings |= {"combine": "pooled", "prior": "auto"}
        if settings["method"] == "spike-slab":
            settings["method"] = "bma"
        family = FAMILIES[settings["family"]]
        target = family.simulate(family.link.inverse(table["y"].clip(-3, 3).to_numpy()), rng)
        table["y"] = np.where(table["y"] == 1e12, 1e12, target)  # the damage stays
    return table, settings


def assert_what_matters_adds_up(fit):
    shares, path = fit.terms["importance"], fit.path
    assert (shares >= 0).all()
    assert shares.sum() == pytest.approx(shares[fit.selected].sum())
    assert shares.sum() <= path["r_squared"].iloc[-1] + 1e-6 <= 1 + 1e-6
    assert path.index.tolist() == list(range(len(path)))
    assert set(fit.essential) <= set(fit.selected)
    assert fit.settings.classical or set(fit.essential) in list(map(set, path["terms"]))
    assert (fit.alternatives["probability"] >= 0.95).all()
    small = fit.refit(method="smallest")
    assert set(small.essential) == set(small.selected)
    assert "nan" not in repr(small).split()


def assert_sound_or_refused(table, settings, refusal, folder):
    """Expect the error that `refusal` matches, or without one a fit that holds together."""
    if refusal:
        with pytest.raises(dcbms.DcbmsError, match=refusal):
            dcbms.fit(table, target="y", draws=20, warmup=5, **settings)
        return
    fit = dcbms.fit(table, target="y", draws=20, warmup=5, **settings)
    assert fit.rows.iloc[1:].sum() == fit.rows["read"] == len(table)
    assert fit.terms["inclusion_probability"].between(0, 1).all()
    assert len(fit.selected) <= (settings["max_terms"] or 99)
    assert 0 < fit.models["probability"].sum() <= 1 + 1e-9
    assert np.isfinite(fit.coefficients[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert np.isfinite(fit.draws(3)).all(axis=None)
    predicted = fit.predict(table).dropna(subset="prediction")
    assert len(predicted) >= fit.rows["used"]
    assert (predicted["lower"] <= predicted["upper"]).all()
    unknown = table.loc[predicted.index].assign(b=np.nan, kind="new")
    averaged = fit.predict(unknown[~predicted["screened"].eq(True)], unknown="average")
    assert np.isfinite(averaged["prediction"]).all()
    fit.save(folder / "fit")
    assert repr(dcbms.load(folder / "fit")) == repr(fit)
    assert_what_matters_adds_up(fit.refit(tolerance=np.random.default_rng(len(table)).random() / 4))


@pytest.mark.parametrize("seed", [*range(30), 58, 127, 138, 170, 239, 362])
@pytest.mark.slow
def test_a_sound_fit_or_a_clear_error(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = awkward(rng)
    assert_sound_or_refused(table, draw(CHOICES, rng), REFUSED.get(seed), tmp_path)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_so_too_with_families_sandwiches_missing_values_and_curves(seed, tmp_path, monkeypatch):
    if seed % 2:  # rows are dealt in runs, as in a large table
        monkeypatch.setattr(subsets, "_FEWEST_RUNS", 10)
    table, settings = draw_with_further_choices(seed)
    assert_sound_or_refused(table, settings, FURTHER_REFUSED.get(seed), tmp_path)


LEVEL_CHOICES = [
    {},
    {"shrink": ["user_id", "kind"]},
    {"shrink": ["user_id"], "features": ["*", "user_id:b"]},
    {
        "shrink": ["user_id", "group"],
        "features": ["user_id"],
        "always": ["user_id"],
        "split_by": None,
    },
    {"absorb": ["user_id"], "intercept": True},
    {"absorb": ["user_id", "kind"], "intercept": True},
]


@pytest.mark.parametrize("seed", range(200, 236))
@pytest.mark.slow
def test_so_too_with_shrunken_and_absorbed_terms(seed, tmp_path):
    table, settings = draw_with_further_choices(seed)
    rng = np.random.default_rng([seed, 2])
    table["user_id"] = (len(table) / 4 * rng.random(len(table)) ** 2).astype(int)
    if settings["family"] in ("auto", "gaussian"):
        table["y"] += rng.choice([0, 1]) * rng.normal(size=len(table))[table["user_id"]]
    settings |= LEVEL_CHOICES[seed % 6] | {"combine": "pooled", "max_terms": None}
    if "absorb" in settings and settings["family"] == "binomial":
        settings["family"] = "poisson"
    if len(table) < 20:
        settings |= {"subsets": 1, "errors": "auto", "cluster_by": []}
    assert_sound_or_refused(table, settings, LEVELS_REFUSED.get(seed), tmp_path)


def test_every_further_choice_reaches_a_fit():
    fitted = [seed for seed in range(60) if seed not in FURTHER_REFUSED]
    drawn = [settings for _, settings in map(draw_with_further_choices, fitted)]
    for name, options in FURTHER_CHOICES.items():
        values = [settings[name] for settings in drawn]
        assert all(option in values for option in options), name


@pytest.mark.parametrize("seed", range(114, 126))
@pytest.mark.slow
def test_so_too_night_by_night(seed, tmp_path):
    """Days of a few rows each are fitted, added, rescanned and scored."""
    table, settings = draw_with_further_choices(seed)
    days = np.sort(np.random.default_rng(seed).integers(9, size=len(table)))
    folder, fit = tmp_path / "table", None
    for number in range(9):
        write_parts(table[days == number], folder / f"night={number}", 1)
        try:
            if fit:
                fit = fit.update(folder, rescan=number == 8 and seed % 2 == 1)
            elif number > 5:
                fit = dcbms.fit(folder, "y", exclude="night", draws=20, warmup=5, **settings)
        except dcbms.DcbmsError:  # too few rows so far, or too many impossible targets
            if fit:
                return
    if fit:
        assert fit.rows.iloc[1:].sum() == fit.rows["read"] == fit.files["read"].sum() == len(table)
        assert fit.evaluate(folder)[["rows", "unscored"]].sum(axis=None) == len(table)
        fit.save(tmp_path / "fit")
        stored = dcbms.load(tmp_path / "fit")
        assert repr(stored) == repr(fit)
        pd.testing.assert_frame_equal(stored.history, fit.history)
        assert stored.plots()
