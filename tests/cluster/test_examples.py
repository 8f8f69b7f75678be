"""Every `sh` and `python` block of the README and the docs, run in order in a fresh folder.

Blocks marked `console` need a cluster, Docker or a scheduler, or are make targets.
"""

import re
import shutil
import sys

import pandas as pd
import pytest
from helpers import ROOT, run

import dcbms

BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"^```text\n(.*?)^```", re.DOTALL | re.MULTILINE)
WALKTHROUGH, NIGHTLY = ROOT / "docs/walkthrough.md", ROOT / "docs/nightly.md"
WITH_OUTPUT = [ROOT / "docs/costs.md", ROOT / "docs/importance.md", ROOT / "docs/levels.md"]
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(p.read_text())
]


@pytest.fixture
def folder(tmp_path):
    for name in "jobs", "conf", "examples":
        shutil.copytree(ROOT / name, tmp_path / name)
    return tmp_path


def run_blocks(page, folder):
    """Run a page's blocks, and yield what each prints. Those in Python run last, as one script."""
    python = ""
    for language, code in BLOCK.findall(page.read_text()):
        if re.match(r"# \w+\.(toml|py)\n", code):  # a file, which a comment names
            (folder / code.split()[1]).write_text(code)
        elif language == "sh":
            yield run("bash", "-euc", code, cwd=folder).stdout
        else:
            python += code
    if python:
        yield run(sys.executable, "-c", python, cwd=folder).stdout


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p not in (WALKTHROUGH, NIGHTLY, *WITH_OUTPUT)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, folder):
    for printed in run_blocks(page, folder):
        assert printed


@pytest.mark.parametrize("page", WITH_OUTPUT, ids=lambda page: page.name)
def test_an_example_prints_what_it_shows(page, folder):
    [printed] = run_blocks(page, folder)
    shown = "".join(OUTPUT.findall(page.read_text())).splitlines()
    assert len(shown) > 20
    assert [line for line in shown if line not in printed] == []


def test_the_nightly_job_prints_what_it_shows(folder):
    printed = " ".join(" ".join(run_blocks(NIGHTLY, folder)).split())
    shown = "".join(OUTPUT.findall(NIGHTLY.read_text())).splitlines()
    assert len(shown) > 20
    assert [line for line in shown if " ".join(line.split()) not in printed] == []


def test_the_walkthrough_reports_what_its_commands_find(folder):
    """Each figure is taken from the results, put into its sentence, and looked for in the page."""
    text = " ".join(WALKTHROUGH.read_text().split())
    blocks = run_blocks(WALKTHROUGH, folder)

    printed = next(blocks)
    first = dcbms.load(folder / "first")
    assert len(first.selected) == len(first.terms) == 7
    assert first.terms["inclusion_probability"].min() > 0.999
    assert "All seven terms are selected, each with a probability above 0.999" in text
    assert "'date', 'month' may be selected by chance" in printed

    printed = next(blocks)
    fit = dcbms.load(folder / "fit")
    probability, share = fit.terms["inclusion_probability"], fit.terms["importance"]
    assert set(fit.selected) == {"dep_delay", "carrier", "distance"}
    assert f"with a probability of {probability['distance']:.2f}, `distance`" in text
    days = re.search(r"clustered by date \((\d+) groups", printed)[1]
    assert f"{round(fit.rows['used'], -5):,} flights are only {days} pieces of evidence" in text
    assert f"The RMSE is {first.summary['held_out']['rmse']:.1f} minutes as before" in text
    rmse = float(re.search(r"RMSE is ([\d.]+)", printed)[1])
    assert f"The RMSE is {rmse:.1f} minutes as before" in text
    assert (
        f"delay has {share['dep_delay']:.0%} of the variance, and the carrier"
        f" {share['carrier']:.1%}."
    ) in text
    assert fit.essential == ["dep_delay", "carrier"]
    assert printed.split(" of arr_delay")[0] in text
    assert f"{fit.rows['missing'] / fit.rows['read']:.1%} of the rows were dropped" in text
    assert "Out only because of the prior: origin" in printed

    next(blocks)
    assert "origin" in dcbms.load(folder / "with-origin").selected

    next(blocks)
    december = pd.read_csv(folder / "december.csv")
    rmse = (december["residual"] ** 2).mean() ** 0.5
    assert f"The RMSE on December is {rmse:.1f} minutes" in text
    above = december["upper"] - december["prediction"]
    below = december["prediction"] - december["lower"]
    assert above.mean() > below.mean()
    assert december["prediction"].isna().equals(december["dep_delay"].isna())

    printed = next(blocks)
    updated = dcbms.load(folder / "fit")
    assert f"It adds {updated.rows['read'] - fit.rows['read']:,} rows" in text
    assert "Entered: origin" in " ".join(printed.split())
    assert f"still in doubt at {updated.terms['inclusion_probability']['origin']:.2f}." in text
    assert list(blocks) == []


@pytest.mark.parametrize("java", [True, False])
def test_the_demo_prints_what_the_readme_shows(folder, java):
    done = run(
        "bash", "examples/demo.sh", cwd=folder, **({} if java else {"JAVA_HOME": str(folder)})
    )
    assert ("Java was not found" in done.stderr) != java
    assert f"engine {'spark' if java else 'local'}" in " ".join(done.stdout.split())
    shown = OUTPUT.search((ROOT / "README.md").read_text())[1]
    assert [line for line in shown.splitlines() if line not in done.stdout] == []
