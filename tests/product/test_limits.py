"""Whatever a user can make large or deep is refused by a stated limit, and the ordinary is not."""

import itertools
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_same_fit, simulated, write_parts

import dcbms
from dcbms.cli import _split_list
from dcbms.io.storage import redact
from dcbms.jobfile import parse_job
from dcbms.settings import parse_settings

TABLE = simulated(300)
MANUAL = (ROOT / "docs/inputs.md").read_text().partition("## Limits")[2]


def fitting(**settings):
    return lambda _: dcbms.fit(TABLE, **{"target": "y", **settings})


def calling(method, *arguments, **keywords):
    return lambda _: getattr(dcbms.fit(TABLE, "y"), method)(*arguments, **keywords)


def running(*words, job=""):
    def run(cli):
        Path("job.toml").write_text(job)
        status, _, errors = cli(*words, "--output", "out")
        assert status == 2
        raise dcbms.DcbmsError(errors.strip())

    return run


def with_job(job, *words):
    return running("fit", "--config", "job.toml", *words, job=job)


def chain(word, count):
    return f" {word} ".join(f"x1 < {number + 9}" for number in range(count))


DEEP_LIST = reduce(lambda inner, _: [inner], range(5000), [])
TOO_LARGE = {
    "draws": (fitting(draws=10**9), "`draws`", "1,000,000"),
    "warmup as text": (fitting(warmup="1000000000"), "`warmup`", "1,000,000"),
    "refit": (calling("refit", draws=10**9), "`draws`", "1,000,000"),
    "long chains": (fitting(draws=10**6, chains=64), "`chains`", "200,000,000"),
    "max_levels": (fitting(max_levels=10**30), "`max_levels`", "63"),
    "max_terms": (fitting(max_terms=10**5000), "`max_terms`", "63"),
    "endless list": (fitting(features=itertools.count()), "`features`", "100,000"),
    "long list": (fitting(na_values=range(10**12)), "`na_values`", "100,000"),
    "deep list": (fitting(positive=DEEP_LIST), "`positive`", "20"),
    "long text": (fitting(weights="w" * 10**7), "`weights`", "8,000,000"),
    "date_format": (fitting(date_format="%Y" + "-" * 10**6), "`date_format`", "1,000"),
    "spaces": (fitting(features="log(" + " " * 3000), "`features`", "1,000"),
    "digits": (fitting(always=f"poly(x1, {'9' * 5000})"), "`always`", "1,000"),
    "nested calls": (fitting(target="log(" * 2000 + "y" + ")" * 2000), "`target`", "100"),
    "factors": (fitting(exclude=":".join(["x1"] * 2000)), "`exclude`", "100"),
    "parentheses": (fitting(where="(" * 2000 + "x1 > 0" + ")" * 2000), "`where`", "250"),
    "subqueries": (fitting(sql="select * from (" * 2000 + "t" + ")" * 2000), "`sql`", "250"),
    "cases": (fitting(where="case when a then " * 2000 + "b" + " end" * 2000), "`where`", "250"),
    "nots": (fitting(where="NOT " * 2000 + "x1 > 0"), "`where`", "750"),
    "minus signs": (fitting(where="- " * 2000 + "x1 > 0"), "`where`", "750"),
    "sums in sums": (fitting(where=("1 + " * 100 + "(") * 100), "`where`", "750"),
    "subscripts": (fitting(where="v" + "[0]" * 2000), "`where`", "750"),
    "ands": (fitting(where=chain("and", 2000) + " and abs(x1) < 9"), "`where`", "1,500"),
    "ors": (fitting(where=chain("or", 30_000)), "`where`", "20,000"),
    "braces": (running("fit", "{a,b}" * 30, "--target", "y"), "path", "100,000"),
    "long path": (running("fit", "a/" * 10**6, "--target", "y"), "path", "8,192"),
    "brackets in a job": (with_job("features = " + "[" * 5000), "job file", "20"),
    "tables in a job": (with_job("baseline = " + "{a = " * 5000), "job file", "20"),
    "dots in a job": (with_job("baseline" + '."a"' * 50_000 + " = 1"), "job file", "20"),
    "number in a job": (with_job("seed = " + "9" * 5000), "job file", "63"),
    "items in a job": (with_job("exclude = [" + "1," * 10**6 + "]"), "job file", "100,000"),
    "huge job": (with_job("#" * 10**7), "job file", "8,000,000"),
    "variables": (
        with_job(f"target = '{'${a}' * 10**5}'", "--var", "a=" + "y" * 10**5),
        "job file",
        "8,000,000",
    ),
    "fit.draws": (calling("draws", 10**9), "`draws`", "200,000,000"),
    "overflow": (calling("draws", np.int64(2**62), chains=4), "`draws`", "200,000,000"),
    "by": (calling("evaluate", TABLE, itertools.repeat("x1")), "`by`", "100,000"),
    "prefix": (calling("predict", TABLE, prefix="p" * 10**7), "`prefix`", "8,000,000"),
    "rows": (running("simulate", "--rows", 10**15), "`rows`", "100,000,000,000"),
    "features": (running("simulate", "--features", 10**7), "`features`", "100,000"),
    "files": (running("simulate", "--rows", 10**9, "--files", 10**9), "`files`", "100,000"),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_what_is_too_large_is_refused_with_its_name_and_its_limit(case, cli):
    attempt, name, limit = TOO_LARGE[case]
    with pytest.raises(dcbms.DcbmsError, match=f"more than {limit} .*is the limit") as refusal:
        attempt(cli)
    assert name in str(refusal.value)
    assert len(str(refusal.value)) < 300
    assert re.search(rf" {limit}(?![\d,]\d)", MANUAL)


@pytest.mark.parametrize(
    "where",
    [
        f"x1 not in ({', '.join(str(-number - 9) for number in range(10_000))})",
        chain("and", 3000),
        chain("or", 3000),
        " or ".join(["(x1 > -9 and x2 > -9)"] * 2000),
        f"note != '{'(-' * 5000}'",
    ],
    ids=["in", "and", "or", "pairs", "text"],
)
def test_a_long_flat_condition_is_applied(where, tmp_path):
    table = write_parts(TABLE.assign(note="a"), tmp_path)
    assert dcbms.fit(table, "y", where=where, engine="local").rows["read"] == 300


@pytest.mark.parametrize(
    "sql",
    [
        f"select {', '.join(['-a * (b + t.end)'] * 4000)} from t",
        " union all ".join(["select * from t where a > 0 and b > 0"] * 2000),
        f"select case {'when a = 1 and b = 2 then -1 ' * 3000} end from t",
        f"select {' + '.join(['case when a then 1 end'] * 300)} from t",
        f"select `{'(' * 999}`, r'\\', '\\'{'(' * 999}' /* {'(' * 999} */ from t -- {'-' * 999}",
    ],
    ids=["columns", "unions", "branches", "cases", "quotes and comments"],
)
def test_a_long_flat_query_is_accepted(sql):
    assert parse_settings({"target": "y", "sql": sql}).sql == sql


def test_the_largest_whole_number_stands_for_no_limit():
    table = TABLE.assign(kind=["a", "b"] * 150)
    fit = dcbms.fit(table, "y", max_levels=2**63 - 1, max_terms=2**63 - 1)
    assert_same_fit(fit, dcbms.fit(table, "y"))


def test_strings_and_comments_of_a_job_file_are_not_its_structure():
    marks = "[{." * 50
    job = f'# {marks}\ntarget = \'{marks}\'\nsql = """\n"{marks}"""\ntable = "\\"{marks}"'
    expected = {"target": marks, "sql": f'"{marks}', "table": f'"{marks}'}
    assert parse_job(job.encode(), "job.toml") == expected


def test_a_columns_own_name_may_have_any_number_of_colons():
    name = ":(" * 200
    assert dcbms.fit(TABLE.rename(columns={"x1": name}), "y", features=name).selected == [name]


def test_text_that_would_make_a_parser_backtrack_is_read_in_one_go(tmp_path):
    for text in "a://a:" * 10**5, "?" + "key." * 10**5, "key" + " " * 10**6:
        assert redact(text, sql=True) == text
    assert _split_list("(," * 50_000) == ["("] * 50_000
    with pytest.raises(dcbms.DcbmsError, match="no column 'b'"):
        dcbms.fit(TABLE.rename(columns={"x1": "a", "x2": "a:a"}), "y", features="a:" * 90 + "b")
    write_parts(TABLE, tmp_path / "t")
    assert dcbms.fit(f"{tmp_path}/" + ("{}" * 100 + "/") * 15 + "t", "y").rows["read"] == 300
