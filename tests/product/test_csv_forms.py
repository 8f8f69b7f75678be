"""The CSV reader alone: the values that it gives for each way of saving a table."""

import gzip
import io
import lzma
import random
import struct
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dcbms import DcbmsError
from dcbms.io.csv.values import UnreadableValueError, is_iso_time, parse_iso_times
from dcbms.io.source import CATEGORICAL, PROBLEM
from dcbms.limits import LIMITS
from dcbms.settings import parse_settings
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace

DAYS = pd.Series(pd.date_range("2024-01-01", periods=60, unit="us"))
MOMENTS = DAYS + pd.to_timedelta(np.arange(60) * 23, "min").as_unit("us")
SALES = "shop,day,price,sales\n" + "".join(
    f"{'ABC'[i % 3]},{day:%Y-%m-%d},{i + 0.5},{100 - i}\n" for i, day in enumerate(DAYS)
)
PRICE, SOLD = 1800, 4230  # the sums of its columns


@pytest.fixture
def read(tmp_path):
    """Gives the columns as lists, and the source. A column that cannot be used is an error."""

    def read(text, typed=None, **settings):
        (tmp_path / "t.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        chosen = parse_settings({"target": "y", "engine": "local", **settings})
        opener = Opener(Workspace("local"), chosen, typed_columns=typed and frozenset(typed))
        source = opener.open(tmp_path / "t.csv").source
        for field in source.schema:
            if problem := (field.metadata or {}).get(PROBLEM):
                raise DcbmsError(problem.decode())
        batches = [batch.data for batch in source.pieces[0].read(source.schema)]
        return pa.Table.from_batches(batches, source.schema).to_pydict(), source

    return read


@pytest.fixture
def long_files(monkeypatch):
    """Makes a file of 60 rows longer than the sample, and than a block."""
    monkeypatch.setattr(LIMITS, "csv_sample_lines", 10)
    monkeypatch.setattr(LIMITS, "csv_head_bytes", 256)
    monkeypatch.setattr(LIMITS, "csv_block_characters", 400)


def notice_codes(source):
    return [notice.code for notice in source.notes]


def column(values, name="x"):
    return f"{name},y\n" + "".join(f'"{value}",{i}\n' for i, value in enumerate(values))


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%y", "%d.%m.%Y", "%d-%m-%Y", "%Y/%-m/%-d", "%d %b %Y"),
        *("%d-%b-%y", "%B %-d, %Y", "%A, %d %B %Y", "%d%b%Y", "%d/%m/%Y %H:%M"),
        *("%-m/%-d/%Y %-I:%M:%S %p", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S UTC"),
    ],
)
def test_dates_that_their_column_settles(form, read):
    truth = MOMENTS if "%M" in form else DAYS
    found, source = read(column(truth.dt.strftime(form)))
    assert found["x"] == truth.tolist()
    assert notice_codes(source) == (["csv-column-format"] if "%y" in form else [])


def test_other_languages_offsets_and_zero_dates(read):
    written = ["3. März 2024", "14 juil. 2024", "2024-01-01T00:30-05:30", "0000-00-00 00:00:00"]
    truth = [datetime(2024, 3, 3), datetime(2024, 7, 14), datetime(2024, 1, 1, 6), None]
    assert read(column(written))[0]["x"] == truth


@pytest.mark.parametrize(
    "value",
    ["2026-02-30", "2026-01-01 24:00:00", "2026-13-01", "31/04/2026", "1 Jan 2026 13:00 pm"],
)
def test_an_impossible_time_names_its_row(value, read):
    with pytest.raises(
        DcbmsError, match=f"'x' has '{value}' in data row 3 .*not a possible time|unlike"
    ):
        read(column(["2026-01-01", "25/01/2026", value]))


def test_the_order_of_day_and_month_is_never_guessed_silently(read):
    early = DAYS[:12]
    text = column(early.dt.strftime("%d/%m/%Y"))
    for typed in None, ["x"]:  # at fit, and at predict or update
        with pytest.raises(DcbmsError, match=r"'01/01/2024' could have the day or the month"):
            read(text, typed)
    assert read(text, date_format="%d/%m/%Y")[0]["x"] == early.tolist()
    assert read(text, date_format="%m/%d/%Y")[0]["x"][1] == datetime(2024, 2, 1)

    for assumed, why in (
        (text.replace("/", "."), "usual with dots"),
        (text.replace(",y", ",to,y").replace('",', '",31/12/2024,'), "like the other dates"),
    ):
        found, source = read(assumed)
        assert found["x"] == early.tolist()
        assert notice_codes(source) == ["csv-column-format"]
        assert why in source.notes[0].text
    with pytest.raises(DcbmsError, match=r"'13/01/2024' has the day first, and '01/13/2024'"):
        read(column(["13/01/2024", "01/13/2024"]))
    with pytest.raises(DcbmsError, match="the year first or last"):
        read(column(DAYS.dt.strftime("%y-%m-%d")))


@pytest.mark.parametrize("form", ["%y-%m-%d", "%Y%m%d", "%j of %Y"])
def test_date_format_reads_any_form_and_leaves_numbers_alone(form, read):
    found, _ = read(column(DAYS.dt.strftime(form)), date_format=form)
    assert found == {"x": DAYS.tolist(), "y": list(range(60))}
    with pytest.raises(DcbmsError, match="`date_format` cannot be 'dd/MM/yyyy'"):
        read(SALES, date_format="dd/MM/yyyy")


def test_codes_in_the_shape_of_dates_are_text(read):
    codes = ["20-45-67", "40-47-84", "10-11-12"]
    assert read(column(codes))[0]["x"] == codes


def test_full_width_digits(read):
    assert read(column(["1.5", "\uff0d\uff12\uff0e\uff15"]))[0]["x"] == [1.5, -2.5]


def test_iso_times():
    assert list(map(is_iso_time, ["2026-01-31T10:00Z", "31/01/2026"])) == [True, False]
    found = parse_iso_times(pa.array(["2026-01-31 10:00+01:00", "", None]))
    assert found.to_pylist() == [datetime(2026, 1, 31, 9), None, None]
    with pytest.raises(UnreadableValueError) as caught:
        parse_iso_times(pa.array(["2026-01-31", None, "2026-02-30"]))
    assert (caught.value.row, caught.value.value) == (2, "2026-02-30")


@pytest.mark.usefixtures("long_files")
def test_what_the_sample_leaves_open_is_settled_further_on(read):
    assert read(column(DAYS.dt.strftime("%m/%d/%Y")))[0]["x"] == DAYS.tolist()
    assert read(column([""] * 59 + ["late"]))[0]["x"] == [None] * 59 + ["late"]
    names = ["Bern"] * 90 + ["Genève"] + ["Bern"] * 9
    found, source = read(column(names).encode("cp1252"))
    assert found["x"] == names
    assert notice_codes(source) == ["csv-encoding"]
    assert "cp1252" in source.notes[0].text


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Genève", "Größe", "5 €"]),
        ("cp1250", ["Piešťany", "Brno"]),
        ("cp1251", ["Москва", "Тверь"]),
        ("cp932", ["東京タワー", "おおさか"]),
        ("cp949", ["서울", "부산"]),
        ("gbk", ["北京", "上海", "广州"]),
    ],
)
def test_a_code_page_is_assumed_and_named(encoding, names, read):
    found, source = read(column(names * 3).encode(encoding))
    assert found["x"] == names * 3
    assert notice_codes(source) == ["csv-encoding"]
    for fact in encoding, "'t.csv'", repr(names[0]):
        assert fact in source.notes[0].text
    assert read(column(names).encode(encoding), encoding=encoding)[1].notes == []
    with pytest.raises(DcbmsError, match=r"not valid UTF-8 \(line 2\)"):
        read(column(names).encode(encoding), encoding="utf-8")


def test_a_stray_byte_in_utf8(read):
    found, source = read(column(["Łódź", "Genève"]).encode().replace("è".encode(), b"\xe8"))
    assert found["x"] == ["Łódź", "Genève"]
    assert notice_codes(source) == ["csv-encoding"]
    assert "UTF-8 mixed with cp1252" in source.notes[0].text


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    ("text", "codes"),
    [
        (f"{SALES}Total,,{PRICE},{SOLD}\n", ["csv-totals"]),
        (f"{SALES},Summe,{PRICE},\n,,,\n", ["csv-totals"]),
        (f"{SALES},,{PRICE},{SOLD}", ["csv-totals"]),
        (
            f"{SALES}Grand total,{SOLD}\nAverage,,30,70.5\n\nSource: our shops\n",
            ["csv-totals", "csv-footnotes"],
        ),
        (f"{SALES}(60 rows)\n", ["csv-footnotes"]),
        (f"{SALES}Source: our shops,,,\n", ["csv-footnotes"]),
        (gzip.compress(f"{SALES}Total,,{PRICE},{SOLD}\n".encode()), ["csv-totals"]),
        (f"{SALES}Total,,{PRICE},{SOLD}\n".replace("\n", "\r\n").encode("utf-16"), ["csv-totals"]),
        (SALES.replace("\n", f"\nTotal,,{PRICE},{SOLD}\n", 1), ["csv-totals"]),
        (SALES.replace("\n", "\n,,EUR,[kg]\n", 1), ["csv-units"]),
        (SALES.replace("\n", "\nname,yyyy-mm-dd,%,m2\n", 1), ["csv-units"]),
        (f"Our sales\n\n{SALES}", ["csv-title"]),
    ],
    ids=range(12),
)
def test_rows_that_are_not_data_are_skipped_and_named(text, codes, long, read, request):
    clean, source = read(SALES)
    assert source.notes == []
    if long:
        request.getfixturevalue("long_files")
    found, source = read(text)
    assert found == clean
    assert notice_codes(source) == codes


def test_a_column_without_a_name_is_left_out_and_named(read):
    found, source = read(",x,y\n0,1.5,2\n1,2.5,7\n")
    assert found == {"x": [1.5, 2.5], "y": [2, 7]}
    assert notice_codes(source) == ["csv-unnamed-column"]


def test_rows_that_only_look_like_totals_stay(read):
    found, source = read(f"{SALES}Total,2024-03-01,7.5,80\n")
    assert found["shop"][-1] == "Total"
    assert notice_codes(source) == ["csv-doubtful-total"]
    assert read("x,y\n1,2\n2,4\n3,6\n")[0]["y"] == [2, 4, 6]
    assert read(f"{SALES}New York,,,\n")[0]["shop"][-1] == "New York"


@pytest.mark.usefixtures("long_files")
def test_totals_beyond_reach_are_never_read_as_data(read, monkeypatch):
    monkeypatch.setattr(LIMITS, "csv_lookahead_bytes", 0)
    text = f"{SALES}Total,,{PRICE},{SOLD}\n"
    assert len(read(text)[0]["shop"]) == 60
    with pytest.raises(DcbmsError, match="ends in a row of totals"):
        read(gzip.compress(text.encode()))


@pytest.mark.usefixtures("long_files")
@pytest.mark.parametrize(
    ("written", "value"),
    [
        (r'"12\" pizza, large"', '12" pizza, large'),
        (r'"12\", large"', '12", large'),
        (r'"\"a\" \\ \"b\""', r'"a" \ "b"'),
        ('"two\\"\nlines"', 'two"\nlines'),
        (r'"C:\data\"', "C:\\data\\"),
        (r"C:\data", r"C:\data"),
        ('"""a"" and ""b"""', '"a" and "b"'),
        ('12" pizza', '12" pizza'),
        (' "Doe, J" ', "Doe, J"),
        ('"a\nb, ""c""\nd"', 'a\nb, "c"\nd'),
    ],
)
@pytest.mark.parametrize("plain_rows", [0, 100])
def test_quotes(written, value, plain_rows, read):
    text = "a,x,y\n" + "1,plain,2\n" * plain_rows + f"1,{written}, 2\n" * 50
    assert read(text)[0]["x"] == ["plain"] * plain_rows + [value] * 50


def test_huge_fields_are_read_up_to_a_stated_limit(read, monkeypatch):
    values = ["a" * 200_000, *["b"] * 6000, "c, " * 3_000_000 + "c", "d"]
    assert read(column(values))[0]["x"] == values
    monkeypatch.setattr(LIMITS, "csv_line_bytes", 1 << 20)
    for text in "x" * (5 << 20), column(values):
        with pytest.raises(DcbmsError, match="longer than the limit of 1 MB"):
            read(text)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("t.csv"), text, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@pytest.mark.parametrize(("offset", "value", "cause"), [(10, 9, "Deflate64"), (8, 1, "password")])
def test_a_zip_that_cannot_be_opened(offset, value, cause, read):
    archive = bytearray(zipped(SALES))
    assert read(bytes(archive))[0] == read(SALES)[0]
    struct.pack_into("<H", archive, archive.index(b"PK\x01\x02") + offset, value)
    with pytest.raises(DcbmsError, match=cause):
        read(bytes(archive))


def test_zero_padded_values_are_codes_unless_they_are_numbers(read):
    codes = ["01234", "60601", "00501"]
    found, source = read(column(codes))
    assert found["x"] == codes
    assert CATEGORICAL in source.schema.field("x").metadata
    assert read(column(codes), typed=["x"])[0]["x"] == [1234, 60601, 501]
    assert read(column(codes), target="x")[0]["x"] == [1234, 60601, 501]
    assert read(column(["01", "12"], "OrderMonth"))[0]["OrderMonth"] == [1, 12]
    assert read(column(MOMENTS.dt.strftime("%H%M")))[0]["x"][:4] == [0, 23, 46, 109]
    assert read(column(["05", "7", "120"]))[0]["x"] == [5, 7, 120]


def test_columns_that_pass_through_keep_their_words(read):
    assert read(column(["NA", "-", "1.50", ""]), typed=["y"])[0]["x"] == ["NA", "-", "1.50", None]


def damaged(rng):
    """A table saved in some way, with some of its bytes replaced, repeated or lost."""
    scraps = [
        *('"', '""', '\\"', "\\", ",", ";", "\t", "|", " "),
        *("\n", "\r", "\0", "\x1a", "\ufeff", "é"),
        *("Total", "\nTotal,,1,2\n", "sep=;\n", 'sep="\n', "31/12/2024", "1.2.24", "0000-00-00"),
        *("24:00", "1e999", "(", "%", "e5%", "-", ".", "٣", "²", "İ", " kg", "007", "Jan", "inf"),
    ]
    text = "".join(SALES.splitlines(True)[: rng.choice([1, 2, 4, 12, 61])])
    text = text.replace("2024-01-", rng.choice(["2024-01-", "1/2/20", "3 May 20"]))
    text = text.replace(",", rng.choice([",", ",", ";", "\t", ", "]))
    for _ in range(rng.choice([1, 2, 5, 20])):
        at = rng.choice([0, len(text), *rng.choices(range(len(text) + 1), k=6)])
        text = text[:at] + rng.choice(scraps) + text[at + rng.choice([0, 0, 1, 9]) :]
    saved = text.encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252", "utf-32"]), "replace")
    saved = bytearray(rng.choice([bytes] * 4 + [gzip.compress, zipped, lzma.compress])(saved))
    for _ in range(rng.choice([0, 0, 0, 1, 4])):
        at = rng.randrange(len(saved) + 1)
        saved[at : at + rng.choice([1, 1, 50])] = rng.randbytes(1)
    return bytes(saved)


@pytest.mark.parametrize(
    ("long", "seeds"),
    [
        (False, range(150)),
        (True, range(150, 300)),
        pytest.param(False, range(300, 3000), marks=pytest.mark.slow),
        pytest.param(True, range(3000, 5000), marks=pytest.mark.slow),
    ],
)
def test_any_bytes_give_a_table_or_a_clear_error(long, seeds, read, request):
    if long:
        request.getfixturevalue("long_files")
    tables = 0
    for seed in seeds:
        try:
            read(damaged(random.Random(seed)))
            tables += 1
        except DcbmsError:
            continue
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
    assert 0.1 < tables / len(seeds) < 0.9


@pytest.mark.parametrize("other", ["7", "7,5", "7.5"])
@pytest.mark.parametrize("footer", ["", "Total;13,58,023;\n"])
def test_lakhs_are_read_whatever_decimal_mark_other_columns_have(read, other, footer):
    columns, _ = read(f"shop;amount;other\na;1,23,456;{other}\nb;12,34,567;{other}\n{footer}")
    assert columns["amount"] == [123_456, 1_234_567]


def test_lakhs_are_no_numbers_under_a_decimal_comma(read):
    with pytest.raises(DcbmsError, match="no one decimal mark fits '1,23,456'"):
        read("shop;amount\na;1,23,456\nb;12,34,567\n", decimal=",")
