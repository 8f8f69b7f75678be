import io
import os
import re
import resource
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import public, shops, simulated
from playwright.sync_api import sync_playwright

import dcbms

NAMES = {
    "price": "<img src=x onerror=alert(1)>",
    "noise": "[bold red]x[/] {{7*7}}",
    "open": r"$\frac{a$ and $b",
    "y": "</title>\x1b[2J売上",
}
OVERFLOWS = """() => {
    const problems = document.documentElement.scrollWidth > innerWidth ? ["page"] : [];
    for (const svg of document.querySelectorAll("svg")) {
        const frame = svg.getBoundingClientRect();
        for (const text of svg.querySelectorAll("text")) {
            const box = text.getBoundingClientRect();
            if (box.left < frame.left - 1 || box.right > frame.right + 1
                || box.bottom > frame.bottom + 1)
                problems.push(text.textContent);
        }
    }
    return problems;
}"""


@pytest.fixture(scope="module")
def hostile():
    table = shops().replace(
        {"Zug": "<script>alert(2)</script>", "Genève": "日本語のとても長い都市の名前です"}
    )
    table["y"] += table["noise"] + 1e4 * (table.index % 500 == 0) + 3 * (table.index < 250)
    table["<b>day</b>"] = [f"<i>{day}" for day in table.index // 250]
    return dcbms.fit(
        table.rename(columns=NAMES), target=NAMES["y"], split_by="<b>day</b>", search="sample"
    )


@contextmanager
def new_page(width):
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        yield browser.new_page(viewport={"width": width, "height": 800})


@pytest.mark.slow
def test_the_first_screen_has_the_answer_its_pictures_and_the_warnings(tmp_path):
    fit = dcbms.fit(public("modeldata/hotel_rates"), "avg_price_per_room")
    fit.report(tmp_path / "report.html")
    with new_page(1280) as page:
        page.goto((tmp_path / "report.html").as_uri())
        claims = page.locator("[role=alert] li")
        assert claims.count() == len(fit.summary["serious"]) > 0
        assert claims.first.inner_text().endswith("'arrival_date_num' nearly cancel. More")
        assert page.locator(".first svg").count() == 2
        for part in "[role=alert]", ".answer", ".first .pictures":
            box = page.locator(part).bounding_box()
            assert box["y"] + box["height"] <= 800, part
        assert page.locator("#warning-1").is_visible()
        assert not page.locator("#inclusion").is_visible()


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.slow
def test_opens_without_errors_requests_or_overflow(hostile, tmp_path, width):
    hostile.report(tmp_path / "report.html")
    errors, requests = [], []
    with new_page(width) as page:
        for event in "console", "pageerror", "dialog":
            page.on(event, lambda message: errors.append(message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert (errors, requests) == ([], [(tmp_path / "report.html").as_uri()])
        assert page.locator("svg").count() == len(hostile.plots())
        assert page.locator("img, script, b, i").count() == 0
        assert page.evaluate(OVERFLOWS) == []
        assert all(name in page.inner_text("body") for name in list(NAMES.values())[:3])
        assert NAMES["open"] in page.locator("svg").first.text_content()
        assert "Past the dashed line: <i>0 (" in page.inner_text("body")


def test_the_report_has_every_plot_once_under_its_own_heading(hostile, tmp_path):
    hostile.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    pictures = re.findall(r'<svg [^>]*aria-labelledby="([^"]*)"', page)
    assert pictures == re.findall(r'<h2 id="([^"]*)"', page)

    plots = set(hostile.plots())
    of_terms = {f"effect of {term}" for term in hostile.selected}
    assert len(pictures) == len(plots)
    assert set() < of_terms < plots
    assert plots - of_terms <= set(pictures)
    # This fit screens rows, rejects a subset and samples, and each of those has a plot.
    assert {"residuals", "robustness", "subsets", "convergence"} <= plots


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text_in_terminal_notebook_and_plots(hostile):
    assert all(name in repr(hostile) for name in list(NAMES.values())[:3])
    assert "\x1b" not in repr(hostile) + hostile._repr_html_()
    assert "&lt;img" in hostile._repr_html_()
    assert "<img" not in hostile._repr_html_()
    for figure in hostile.plots().values():
        figure.savefig(io.BytesIO(), format="png")  # the name with dollars is not valid mathtext


def test_plots_show_the_fits_numbers():
    fit = dcbms.fit(simulated(outliers=5), target="y")
    plots = fit.plots()
    assert sorted(bar.get_width() for bar in plots["inclusion"].axes[0].patches) == sorted(
        fit.terms["inclusion_probability"]
    )
    shares = [bar.get_width() for bar in plots["shares"].axes[0].patches]
    assert shares == fit.terms["importance"].nlargest(3).tolist()
    assert plots["path"].axes[0].lines[0].get_ydata().tolist() == fit.path["r_squared"].tolist()
    np.testing.assert_allclose(
        plots["effects"].axes[0].lines[-1].get_xdata(), [3, -2, 1.5], atol=0.1
    )
    assert plots["residuals"].axes[0].patches[-1].get_data().values.sum() == 5


def test_a_fit_that_selects_nothing_has_a_report(tmp_path):
    dcbms.fit(simulated(40, true_terms=0), target="y").report(tmp_path / "report.html")
    assert "No term explains y" in (tmp_path / "report.html").read_text()


def test_a_full_disk_leaves_the_old_report(tmp_path):
    fit, path = dcbms.fit(simulated(200), target="y"), tmp_path / "report.html"
    path.write_text("old")
    path.chmod(0o600)
    (tmp_path / "latest.html").symlink_to(path)
    fit.report(tmp_path / "new/folder/first.html")  # which loads all that a report needs

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, usual[1]))
    try:
        with pytest.raises(dcbms.DcbmsError, match=r"Cannot write .*report\.html"):
            fit.report(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert path.read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["latest.html", "new", "report.html"]

    fit.report(tmp_path / "latest.html")
    assert path.read_text().rstrip().endswith("</html>")
    assert path.stat().st_mode & 0o777 == 0o600
