"""A file in a folder is read as it would be by itself, though its layout is only checked."""

import numpy as np
import pandas as pd
import pytest

from dcbms import DcbmsError
from dcbms.io.csv import layout
from dcbms.io.csv.reader import CsvOptions
from dcbms.io.storage import ArrowStorage
from dcbms.limits import LIMITS


def table(seed, labelled):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "y"])
    return rows.assign(shop=rng.choice(["north", "south"], 300)) if labelled else rows


def text(rows, **options):
    return rows.to_csv(index=False, **options)


def totals(rows, label="", reduce=np.sum):
    return ",".join(label if name == "shop" else str(reduce(rows[name])) for name in rows) + "\n"


def under_header(rows, line):
    return text(rows).replace("\n", f"\n{line}", 1)


ORDINARY = {
    "plain": text,
    "blank lines": lambda t: text(t).replace("\n", "\n\n"),
    "quoted": lambda t: text(t, quoting=1),
    "a gap at the end": lambda t: text(t.assign(a=t["a"][:-1])),
    "short": lambda t: text(t[:4]),
}
ODD = {
    "semicolons": lambda t: text(t, sep=";", decimal=","),
    "declared": lambda t: "sep=|\n" + text(t, sep="|"),
    "other order": lambda t: text(t.iloc[:, ::-1]),
    "no header": lambda t: text(t, header=False),
    "no rows": lambda t: text(t[:0]),
    "empty": lambda t: "",
    "title": lambda t: "Sales report\n\n" + text(t),
    "units": lambda t: under_header(t, "kg,m,EUR" + "," * ("shop" in t) + "\n"),
    "total first": lambda t: under_header(t, totals(t, "Total")),
    "total": lambda t: text(t) + totals(t, "Total"),
    "mean": lambda t: text(t) + totals(t, "Average", np.mean),
    "bare total": lambda t: text(t) + totals(t),
    "large bare total": lambda t: text(t.assign(a=t["a"] + 9, b=9.0, y=t["y"] + 9)) + totals(t),
    "total and blanks": lambda t: text(t) + totals(t) + "\n,,\n",
    "note": lambda t: text(t) + "Source: the tills\n",
    "padded note": lambda t: text(t) + "Source: the tills" + "," * (t.shape[1] - 1),
    "rows end in commas": lambda t: text(t[:0]) + text(t, header=False).replace("\n", ",\n"),
}


@pytest.fixture
def detect(tmp_path):
    def detect(content, earlier=None):
        (path := tmp_path / "rows.csv").write_text(content)
        try:
            found, first = layout.detect_layout(
                ArrowStorage(),
                str(path),
                given_encoding=None,
                given_delimiter=None,
                header_line=None,
                missing=CsvOptions().missing,
                lookahead_bytes=10**6,
                earlier=earlier,
                sample_cells=100,
            )
        except DcbmsError as error:
            return None, str(error)
        return found, first.rows[:25]

    return detect


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("form", [*ORDINARY, *ODD])
def test_an_earlier_file_changes_nothing(form, labelled, long, detect, monkeypatch):
    if long:
        monkeypatch.setattr(LIMITS, "csv_sample_lines", 150)
    write = (ORDINARY | ODD)[form]
    content = write(table(1, labelled))
    alone = detect(content)
    for write_earlier in text, write, ODD["title"], ODD["units"], ODD["total"]:
        earlier, _ = detect(write_earlier(table(0, labelled)))
        assert detect(content, earlier) == alone


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_is_not_searched(form, labelled, detect, monkeypatch):
    earlier, _ = detect(ORDINARY[form](table(0, labelled)))
    monkeypatch.delattr(layout, "_detect_delimiter")
    assert detect(ORDINARY[form](table(1, labelled)), earlier)[0].header == earlier.header
