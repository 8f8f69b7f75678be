import bz2
import gzip
import lzma

import pandas as pd
import pytest
from helpers import assert_same_fit, shops, warned

import dcbms
from dcbms.limits import LIMITS

TABLE = shops(120).assign(price=lambda t: (t["price"] * 150).round(2)).round(4)
TEXT = TABLE.to_csv(index=False)
HEADER, _, BODY = TEXT.partition("\n")


def grouped(thousands, decimal):
    swap = str.maketrans({",": thousands, ".": decimal})
    return TABLE.assign(price=[f"{value:,.2f}".translate(swap) for value in TABLE["price"]])


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "old mac": TEXT.replace("\n", "\r"),
    "semicolons and commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands commas": grouped(",", ".").to_csv(index=False),
    "thousands points": grouped(".", ",").to_csv(index=False, sep=";", decimal=","),
    "thousands spaces": grouped("\u202f", ",").to_csv(index=False, sep=";", decimal=","),
    "currency": (
        TABLE.assign(price=[f"${value:,.2f}" for value in TABLE["price"]]).to_csv(index=False)
    ),
    "spaces": TEXT.replace(",", " , "),
    "spaces and quotes": TABLE.to_csv(index=False, quoting=1).replace('","', '", "'),
    "title": f"Sales, 2026\nExported today,,,,\n\n{TEXT}",
    "sep line": "sep=;\n" + TEXT.replace(",", ";"),
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n  \n", 9),
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "index column": TABLE.to_csv(),
    "code page": TEXT.encode("cp1252"),
    "utf-32 without a mark": TEXT.encode("utf-32-le"),
    "mark before a quote": TABLE.to_csv(index=False, quoting=1).encode("utf-16"),
    "NULs after values": TEXT.replace("Bern", "Bern\0\0"),
    "code fence": f"```csv\n{TEXT}```\n",
    "units in cells": TABLE.assign(price=[f"{x} kg" for x in TABLE["price"]]).to_csv(index=False),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
}


@pytest.fixture
def fit(tmp_path):
    def fit(content, **settings):
        (tmp_path / "table.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return dcbms.fit(tmp_path / "table.csv", target="y", **settings)

    return fit


@pytest.mark.parametrize("name", SAVED)
def test_gives_the_clean_tables_result(name, fit):
    assert_same_fit(fit(SAVED[name]), dcbms.fit(TABLE, target="y"))


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NULL", "#N/A", "-", "?", "NaN"])
def test_spellings_of_missing(word, fit):
    found = fit(f"{TEXT}{word},0,True,Bern,1\n1500,0,True,{word},1\n")
    assert found.rows["missing"] == 2
    assert warned(found, "csv-missing-words") == bool(word)


@pytest.mark.parametrize(
    ("content", "message", "settled_by"),
    [
        (
            f"{TEXT}pending,0,True,Bern,1\n",
            "'price'.*'pending'.*`na_values`",
            {"na_values": ["pending"]},
        ),
        (
            "x;y\n" + "".join(f"1.{100 + i};{i % 7}\n" for i in range(30)),
            "'1.100'.*`decimal`",
            {"decimal": ","},
        ),
        (
            "x,y\n" + "".join(f'"1,{100 + i}",{i % 7}\n' for i in range(30)),
            "'1,100'.*`decimal`",
            {"decimal": "."},
        ),
        (
            TABLE.assign(day="01/02/2026").to_csv(index=False),
            "'day'.*'01/02/2026'.*`date_format`",
            {"exclude": ["day"]},
        ),
        (TEXT.replace(",", " "), "`delimiter`", {"delimiter": " "}),
        (BODY, "numbers where column names should be", None),
        (f"{TEXT}1500.5\n", "1 field where the header has 5.*1500.5", None),
        ("y,note\n1,a\n2,b\n" + '3,"c\n' + "4,d\n" * 30, "quote that is never closed", None),
        (HEADER, "empty", None),
        (TEXT.replace("noise", "price"), "2 columns of this name", None),
        (gzip.compress(TEXT.encode())[:-30], "table.csv", None),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_doubt_is_an_error_that_names_the_cause(content, message, settled_by, fit):
    with pytest.raises(dcbms.DcbmsError, match=message):
        fit(content)
    if settled_by:
        assert fit(content, **settled_by).rows["used"] in (30, 120)


def test_a_stray_word_past_the_sample_is_found(fit, monkeypatch):
    monkeypatch.setattr(LIMITS, "csv_sample_lines", 20)
    with pytest.raises(dcbms.DcbmsError, match="'oops' in data row 121"):
        fit(f"{TEXT}oops,0,True,Bern,1\n")


@pytest.mark.slow
def test_a_large_file_is_streamed_and_predicted(fit, tmp_path):
    table = shops(150_000).assign(day=lambda t: pd.to_datetime(t.index % 90, unit="D"))
    found = fit(table.to_csv(index=False))
    assert_same_fit(found, dcbms.fit(table, target="y"))
    pd.testing.assert_series_equal(
        found.predict(tmp_path / "table.csv")["upper"], found.predict(table)["upper"]
    )


def test_columns_that_the_fit_does_not_use_pass_through_unchanged(fit, tmp_path):
    ids = [f"00{2**60 + row}" for row in range(120)]
    TABLE.assign(key=ids).to_csv(tmp_path / "new.csv", index=False)
    assert fit(TEXT).predict(tmp_path / "new.csv")["key"].tolist() == ids


@pytest.mark.parametrize("kind", ["feather", "pickle"])
def test_a_file_of_another_format_is_named(tmp_path, kind):
    getattr(shops(100), f"to_{kind}")(tmp_path / "table")
    with pytest.raises(dcbms.DcbmsError, match=f"(?i)is a {kind}"):
        dcbms.fit(tmp_path / "table", target="y")


def test_new_files_are_read_as_the_fit_read_its_own(tmp_path):
    days = pd.to_datetime(["2026-01-20", "2026-01-25"] * 30 + ["2026-02-03"] * 60)
    table = TABLE.assign(day=days, size=[10, 12, 11] * 20 + [1, 2] * 30)
    table["zone"] = ["01"] * 30 + ["20"] * 60 + ["30"] * 30
    table["y"] += days.day_of_year  # so that a prediction needs the date
    written = table.assign(size=table["size"].map("{:02}".format))
    (folder := tmp_path / "table").mkdir()
    written[:60].to_csv(folder / "1.csv", index=False, date_format="%d/%m/%Y")
    settings = {"target": "y", "subsets": 1, "row_screen": "off"}
    first = dcbms.fit(folder, **settings)
    written[60:].to_csv(folder / "2.csv", index=False, date_format="%d/%m/%Y")
    with pytest.raises(dcbms.DcbmsError, match=r"'03/02/2026'.*`date_format`"):
        first.update(folder)
    updated = first.update(folder, date_format="%d/%m/%Y")
    assert_same_fit(updated, dcbms.fit(table, **settings), 1e-6)
    with pytest.raises(dcbms.DcbmsError, match=r"'03/02/2026'.*`date_format`"):
        updated.predict(folder / "2.csv")
    found = updated.predict(folder / "2.csv", date_format="%d/%m/%Y")["prediction"]
    assert found.tolist() == pytest.approx(updated.predict(table[60:])["prediction"].tolist())
