"""Bad nights, clean nights and lasting changes, in a first fit and in updates."""

import re
import uuid
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, notices, warned, write_parts
from nights import (
    DAMAGE,
    CsvFiles,
    Delta,
    Folders,
    Iceberg,
    assert_alike,
    blamed,
    date,
    sales,
    tell_the_story,
)
from scipy.special import expit

import dcbms
from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES


@pytest.fixture
def table(tmp_path):
    return Folders(tmp_path)


@pytest.mark.parametrize("kind", [Folders, CsvFiles, Delta, Iceberg])
def test_a_bad_night_its_repair_and_a_real_change(kind, tmp_path):
    tell_the_story(kind(tmp_path), tmp_path)


@pytest.mark.parametrize("mended", [False, True])
@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_left_out_day_is_followed_through_a_compaction(kind, mended, tmp_path):
    table = kind(tmp_path)
    for number in range(7):
        rows = DAMAGE["shuffled"](sales(6)) if number == 6 else sales(number)
        table.append(number, rows[::2])
        table.append(number, rows[1::2])
        if number == 5:
            fit = table.fit()
    fit = fit.update(table.path)
    table.compact()
    if mended:
        table.write(6, sales(6))
    table.append(7, sales(7))
    fit = fit.update(table.path)
    assert fit.rows["read"] == sum(len(sales(number)) for number in range(8))
    assert fit.rows["rejected"] == len(sales(6)) * (not mended)
    table.compact()
    table.write(0, sales(30))
    with pytest.raises(dcbms.DcbmsError, match="deleted or overwritten"):
        fit.update(table.path)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_damage_is_left_out_and_the_clean_day_is_taken(family, table):
    draw = partial(sales, family=family, rows=2500)
    fit = table.started(8, draw, family=family)
    assert blamed(fit) == []
    for name, damage in DAMAGE.items():
        if (name, family) == ("zeroed", "gamma"):  # such targets are impossible, which is an error
            continue
        table.write(8, damage(draw(8)))
        updated = fit.update(table.path)
        assert updated.summary["update"]["left_out"] == [f"day={date(8)}"], name
        assert updated.coefficients.equals(fit.coefficients)
    table.write(8, draw(8))
    assert blamed(updated.update(table.path)) == []


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        ("shuffled", r"'price' goes from about -2 to -?0"),
        ("inverted", r"'promo' goes from about 1\.5 to -1\.[456]"),
        ("stuck", r"above what the fit predicts, and 'promo' has the same value in every row"),
        ("cents", r"100% of the rows are screened out, mostly for 'price'"),
        ("unlabelled", r"100% of the rows lack a value, mostly for 'y'"),
    ],
)
def test_a_first_fit_names_a_far_batch_and_the_setting_that_outvotes_it(damage, said, table):
    fit = table.started(10, lambda n: DAMAGE[damage](sales(n)) if n == 4 else sales(n))
    [text] = blamed(fit)
    assert re.search(f"'day={date(4)}' is far .*{said}.* split_by='day'", text)
    assert fit.rows["rejected"] == 0
    split = table.fit(split_by="day")
    assert split.coefficients["mean"][["price", "promo"]].tolist() == pytest.approx([-2, 1.5], 0.03)
    assert blamed(split) == notices(split, "split-column-not-a-term") == []
    assert blamed(table.fit(subsets=1, row_screen="off")) == []


def test_a_logged_feature_in_cents_is_named_though_the_screen_keeps_it(table):
    fit = table.started(8, features=["log(price)", "promo"], row_screen="off")
    table.write(8, DAMAGE["cents"](sales(8)))
    assert warned(fit.update(table.path), "left-out-batches", "'log(price)' is around 5.2")


def test_an_unmended_day_becomes_a_note_and_a_removed_one_is_forgotten(table):
    fit = table.started(8)
    table.write(8, DAMAGE["shuffled"](sales(8)).assign(shop="junk"))
    table.write(9, sales(9))
    fit = fit.update(table.path)
    assert "shop[junk]" not in fit.coefficients.index
    assert fit.update(table.path).history.equals(fit.history)
    table.write(10, sales(10))
    fit = fit.update(table.path, max_error_ratio=1.2)
    assert fit.summary["serious"] == []
    assert warned(fit, "unmended-batches", date(8))
    assert date(8) in fit.history["warnings"][1][0]
    assert fit.refit(method="bic").rows["rejected"] == len(sales(8))
    table.remove(8)
    fit = fit.update(table.path)
    assert (fit.warnings, fit.rows.to_dict()) == ([], table.fit().rows.to_dict())


def test_the_files_of_one_bad_night_are_not_a_lasting_change(tmp_path):
    def night(rows, seed):
        job = uuid.UUID(bytes=np.random.default_rng(seed).bytes(16))
        for part in range(4):
            rows[part::4].to_parquet(tmp_path / f"part-0000{part}-{job}.parquet", index=False)

    for number in range(3):
        night(sales(number, rows=6000), number)
    fit = dcbms.fit(tmp_path, "y")
    for number in 3, 4, 5:
        night(sales(number, slope=-3.0, rows=6000), number)
        fit = fit.update(tmp_path)
        assert warned(fit, "lasting-change") == (fit.rows["rejected"] == 0) == (number == 5)


@pytest.mark.parametrize("damage", ["cents", "shuffled", "stuck"])
def test_a_fault_that_lasts_is_named_as_a_change_and_stays_out(damage, table):
    first = fit = table.started(8)
    for number in range(8, 12):
        table.write(number, DAMAGE[damage](sales(number)))
        fit = fit.update(table.path)
    assert warned(fit, "lasting-change", f"since 'day={date(8)}'")
    assert fit.coefficients.equals(first.coefficients)
    new = fit.update(table.path, rescan=True, where=f"day >= '{date(8)}'")
    assert new.rows["used"] == fit.rows["rejected"]


@pytest.mark.parametrize("lasts", [True, False])
def test_a_change_is_named_while_the_fit_mixes_periods_and_not_once_it_is_over(lasts, table):
    fit = table.started(6)
    for number in range(6, 15):
        table.write(number, sales(number, slope=-3.0 if lasts or number < 9 else -2.0))
        fit = fit.update(table.path)
    assert warned(fit, "lasting-change", f"since 'day={date(6)}'") == lasts
    assert fit.rows["rejected"] == 0


@pytest.mark.parametrize("slope", [0.0, -4.0])
def test_the_nights_after_a_large_change_are_taken_while_the_fit_follows_it(slope, table):
    def draw(number):  # a drifting column takes up some of the change, for a while
        day = sales(number, slope=-2.0 if number < 8 else slope)
        day["heat"] = np.random.default_rng(number).normal(number / 8, 1, len(day))
        return day.assign(y=day["y"] + 2 * (number >= 8))

    fit = table.started(8, draw)
    for number in range(8, 14):
        table.write(number, draw(number))
        fit = fit.update(table.path)
        assert (
            warned(fit, "lasting-change", "'price'") == (not fit.rows["rejected"]) == (number > 9)
        )


def test_a_second_change_is_told_from_the_first(table):
    fit = table.started(8)
    for number in range(8, 16):
        day = sales(number, slope=-3.0)
        table.write(number, day.assign(y=day["y"] + 2 * (day["promo"] - 0.5) * (number > 12)))
        fit = fit.update(table.path)
    [said] = blamed(fit)
    assert f"since 'day={date(13)}'" in said
    assert "'promo'" in said


def test_three_bad_nights_that_differ_are_no_change(table):
    fit = table.started(8)
    for number, slope in (8, -3.0), (9, -6.0), (10, -4.5):
        table.write(number, sales(number, slope=slope))
    assert len(fit.update(table.path).summary["update"]["left_out"]) == 3


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("new_days", [3, 20])
def test_with_split_by_neither_side_of_a_change_is_damage(family, new_days, table):
    def draw(number):
        return sales(number, family, slope=-2.0 if number < 8 else -2.8, rows=3000)

    fit = table.started(8, draw, family=family, split_by="day")
    for number in range(8, 8 + new_days):
        table.write(number, draw(number))
        if number in (10, 14, 27):
            fit = fit.update(table.path)
    fresh = table.fit(family=family, split_by="day")
    assert fit.rows["rejected"] == fresh.rows["rejected"] == 0
    [said] = blamed(fresh)
    assert f"since 'day={date(8)}'" in said
    assert "'price'" in said


@pytest.mark.parametrize(
    "layout", ["day={0}", "year=2026/month={1}/day={2}", "shop id=1/the day={0}"]
)
def test_the_advised_condition_keeps_just_the_new_period(layout, tmp_path):
    for number in range(21, 35):  # from March into April
        _, month, day = map(int, date(number).split("-"))
        folder = tmp_path / layout.format(date(number), month, day)
        write_parts(sales(number, slope=-2.0 if number < 29 else -3.0), folder, 1)
    fit = dcbms.fit(tmp_path, "y", features=["price", "promo", "shop"])
    [said] = blamed(fit)
    new = fit.update(tmp_path, rescan=True, where=re.search(r'where="(.*)"', said)[1])
    assert new.rows["read"] == sum(len(sales(number)) for number in range(29, 35))
    assert blamed(new) == []


def test_a_change_in_one_level_is_named(table):
    def draw(number):
        day = sales(number)
        return day.assign(y=day["y"] + 1.5 * (day["shop"] == "west") * (number > 7))

    [said] = blamed(table.started(12, draw))
    assert re.search(r"'shop\[west\]' goes from about 0\.5 to (2|1\.9|2\.1)\.", said)


USUAL_DIFFERENCES = {
    "weekends": lambda day, n: day.assign(y=day["y"] + 2 * (n % 7 in (2, 3))),
    "a trend": lambda day, n: day.assign(y=day["y"] + 0.1 * n),
    "a level a day": lambda day, n: day.assign(kind=f"k{n}", y=day["y"] + 3 * np.sin(n * n)),
    "a holiday's flag": lambda day, n: day.assign(off=n == 15, y=day["y"] + 9 * (n == 15)),
    "a rare level grows": lambda day, n: day.assign(
        shop=day["shop"].mask(day.index < (500 if n > 14 else n < 2), "east")
    ),
    "promotions end": lambda day, n: day[(day["promo"] == 0) | (n < 15)],
    "tiny days": lambda day, n: day[: 1 + 700 * (n % 2)],
    "a wild row": lambda day, n: day.assign(y=day["y"].mask(day.index == 3 * n - 45, 1e9)),
}


@pytest.mark.parametrize("name", USUAL_DIFFERENCES)
def test_days_that_differ_as_real_ones_do_are_never_blamed(name, table):
    def draw(number):
        return USUAL_DIFFERENCES[name](sales(number), number)

    fit = table.started(14, draw)
    for number in range(14, 19):
        assert blamed(fit) == []
        table.write(number, draw(number))
        fit = fit.update(table.path)
    assert blamed(fit) == []


def dated(number, family="gaussian", day_noise=0.05, seed=0):
    """A day with two features that hold for all its rows, and one that varies."""
    rng, law = np.random.default_rng([seed, number]), FAMILIES[family]
    day = pd.DataFrame({"x": rng.normal(size=1500), "date": number, "rain": rng.exponential()})
    eta = 0.4 * day["x"] + 0.002 * number + 0.2 * day["rain"] + day_noise * rng.normal()
    return day.assign(y=law.simulate(law.link.inverse(eta.to_numpy()), rng) * 1.0)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_shifted_feature_is_left_out_though_the_fit_has_a_date(family, table):
    fit = table.started(20, partial(dated, family=family), family=family, row_screen="off")
    table.write(20, dated(20, family).assign(x=lambda day: day["x"] + 3))
    assert warned(fit.update(table.path), "left-out-batches", "below what the fit predicts")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("batches", "days"), [(3, 1), (6, 30)], ids=["young", "monthly"])
def test_noisy_days_are_taken_after_a_history_that_hides_their_noise(batches, days, seed, table):
    draw = partial(dated, day_noise=0.4, seed=seed)
    for first in range(0, batches * days, days):
        table.write(first, pd.concat([draw(first + day) for day in range(days)]))
    fit = table.fit()
    for number in range(batches * days, batches * days + 14):
        table.write(number, draw(number))
        fit = fit.update(table.path)
        assert blamed(fit) == []


def test_the_log_knows_how_much_of_each_column_lies_between_batches(table):
    def draw(number):
        return dated(number)[: 300 + 100 * number].assign(x=lambda day: day["x"] + number % 3)

    log = table.started(8, draw, row_screen="off")._record.statistics.batches
    rows = pd.concat(map(draw, range(8)))
    expected = rows.groupby(rows["date"].to_numpy()).transform("mean").var() / rows.var()
    assert log.between_shares() == pytest.approx(expected[list(log.columns)].to_numpy())
    assert len(log.columns) == 3


def flagged_events(number, rows=600):
    """A day whose rare events nearly all come with a rare flag, so that eta has two values."""
    rng = np.random.default_rng([0, number])
    day = pd.DataFrame({"x": rng.normal(size=rows), "flag": rng.binomial(1, 0.15, rows)})
    return day.assign(y=rng.binomial(1, expit(0.2 * day["x"] + 3.5 * day["flag"] - 3.5)))


def test_a_small_night_that_chance_separates_is_taken(table):
    fit = table.started(30, flagged_events, family="binomial")
    for events in range(1, 7):  # at even odds, the least likely of these is one night in 64
        day = flagged_events(30 + events, rows=30)
        day["flag"] = day["y"] = (day.index < events).astype(int)
        table.write(30, day)
        assert blamed(fit.update(table.path)) == []


def test_a_large_night_whose_target_copies_a_flag_is_left_out(table):
    fit = table.started(30, flagged_events, family="binomial")
    table.write(30, flagged_events(30).assign(y=lambda day: day["flag"]))
    assert warned(fit.update(table.path), "left-out-batches", "coefficient of 'flag'")


def test_a_level_past_all_measure_is_given_no_number(table):
    draw = partial(sales, family="binomial")
    fit = table.started(8, draw, family="binomial", row_screen="off")
    table.write(8, draw(8).assign(promo=lambda day: -100 * day["promo"]))
    assert warned(fit.update(table.path), "left-out-batches", "the log odds is far above")


def test_rows_screened_for_their_residuals_are_not_blamed_on_the_target(table):
    fit = table.started(8)
    table.write(8, sales(8).assign(y=lambda day: day["y"] + 100))
    said = "screened out, mostly because 'y' is far from what the features predict"
    assert warned(fit.update(table.path), "left-out-batches", said)


def test_very_many_batches_are_merged_and_the_oldest_forgotten(table, monkeypatch):
    monkeypatch.setattr(LIMITS, "batches", 8)
    fit = table.started(16, lambda n: DAMAGE["shuffled"](sales(n)) if n == 4 else sales(n))
    assert warned(fit, "far-batches", f"day={date(4)} to day={date(5)}")
    table.write(16, sales(16))
    [axes, *_] = fit.update(table.path).plots()["batches"].axes
    assert axes.get_xticks().tolist() == [0, 7]


@pytest.mark.parametrize("split_by", [None, "shop"])
def test_a_share_of_each_large_batch_is_enough_and_a_small_one_is_summed_whole(
    split_by, table, monkeypatch
):
    def draw(number):
        day = sales(number, rows=300 if number == 2 else 8000)
        return DAMAGE["inverted"](day) if number in (2, 7) else day

    settings = {"split_by": split_by, "features": ["price", "promo"]}
    whole = table.started(12, draw, **settings)
    monkeypatch.setattr(LIMITS, "small_table_rows", 1000)
    thinned = table.fit(**settings)
    for fit in whole, thinned:
        assert warned(fit, "far-batches", f"'day={date(2)}', 'day={date(7)}' are far")
    chances = [fit._record.statistics.batches.figures.chance[:, -1] for fit in (thinned, whole)]
    ratios = chances[0] / chances[1]
    assert ratios[2] == pytest.approx(1, abs=0.1)
    assert np.delete(ratios, 2).min() > 5


@pytest.mark.parametrize("split_by", [None, "day"])
def test_the_figures_do_not_depend_on_when_the_sums_are_joined(split_by, table, monkeypatch):
    monkeypatch.setattr(LIMITS, "batch_rows", 256)
    late = table.started(6, split_by=split_by)._record.statistics.batches
    monkeypatch.setattr("dcbms.passes.batches._MOST_PARTS", 1)
    early = table.fit(split_by=split_by)._record.statistics.batches
    np.testing.assert_allclose(early.figures.value, late.figures.value, atol=1e-10)
    for log in early, late:
        assert [each.last_subset for each in log.records] == [n * bool(split_by) for n in range(6)]


def test_a_fit_of_an_earlier_format_gains_a_history():
    fit = dcbms.load(ROOT / "tests/fixtures/format-2/linear")
    assert fit.history[["kind", "rows"]].to_numpy().tolist() == [["fit", fit.rows["read"]]]
    assert fit.history["when"][0] == pd.Timestamp(fit.summary["created"])


def test_the_report_draws_each_batch_and_marks_the_one_left_out(table, tmp_path):
    fit = table.started(8)
    table.write(8, DAMAGE["inverted"](sales(8)))
    fit = fit.update(table.path)
    panels = {axes.get_title("left"): axes for axes in fit.plots()["batches"].axes}
    assert list(panels) == ["error, over the usual", "price", "promo", "shop[west]"]
    drawn = {x: y for line in panels["promo"].lines[1:] if line.get_marker() != "None"
             for x, y in line.get_xydata()}  # fmt: skip
    assert [drawn[place] for place in range(8)] == pytest.approx([1.5] * 8, abs=0.25)
    assert drawn[8] < 0
    fit.report(tmp_path / "report.html")
    assert f"Left out: day={date(8)}." in (tmp_path / "report.html").read_text()


def test_many_updates_of_an_unchanging_table_are_not_stale(table):
    draw = partial(sales, family="binomial", rows=60)
    fit = table.started(3, draw, family="binomial", features=["price", "promo", "shop"])
    for number in range(3, 28):
        table.write(number, draw(number))
        fit = fit.update(table.path)
    assert notices(fit, "stale-expansion") == []
    assert_alike(fit, table.fit(family="binomial", features=["price", "promo", "shop"]), 0.3)
