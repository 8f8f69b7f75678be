import ast
import re
from typing import get_args

from helpers import ROOT, shops, warned, write_parts

import dcbms
from dcbms.notices import Code


def test_the_summary_lists_each_warning_with_its_code_through_a_save_and_an_update(tmp_path):
    table = shops().assign(y=lambda t: 1 * (t["y"] > -9), order_id=range(3000), one=1.0)
    fit = dcbms.fit(write_parts(table[:2000], tmp_path / "table"), target="y", row_screen="off")
    fit.save(tmp_path / "fit")
    write_parts(table[2000:], tmp_path / "table", 1, 3)
    loaded = dcbms.load(tmp_path / "fit")
    for each in fit, loaded, loaded.refit(method="bic"), loaded.update(tmp_path / "table"):
        summary = each.summary
        listed = [(notice["code"], notice["severity"]) for notice in summary["notices"]]
        assert listed == [
            ("identifier-column", "note"),
            ("binary-target", "serious"),
            ("missed-curve", "note"),
            ("constant-columns", "note"),
        ]
        assert each.warnings == [notice["text"] for notice in summary["notices"]]
        assert summary["serious"] == [each.warnings[1]]
        assert {type(text) for text in each.warnings} == {str}


def test_a_fit_stored_without_codes_gains_them_where_a_refit_can_tell():
    fit = dcbms.load(ROOT / "tests/fixtures/format-2/linear")
    assert [notice["text"] for notice in fit.summary["notices"]] == fit.warnings
    assert {notice["code"] for notice in fit.summary["notices"]} == {"unclassified"}
    assert warned(fit.refit(), "screened-rows")


def test_the_manual_explains_every_code():
    explained = re.findall(r"(?m)^\| `([a-z-]+)` \|", (ROOT / "docs/notices.md").read_text())
    assert explained == list(get_args(Code))


def test_every_code_is_given_somewhere():
    given = {
        node.value
        for path in (ROOT / "dcbms").rglob("*.py")
        if path != ROOT / "dcbms/notices.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
    }
    assert set(get_args(Code)) - given == set()
