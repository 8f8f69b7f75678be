"""The manual, `help()` and the types that an editor sees, each held to the code."""

import inspect
import pydoc
import re
import sys

import pytest
import settings_page
from helpers import ROOT, run, shops

import dcbms
from dcbms.command_settings import REFITTABLE
from dcbms.jobfile import JOB_KEYS, fill_in_job, parse_job
from dcbms.settings import Settings, parse_settings

README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", settings_page.GENERATED)
def test_what_is_generated_from_the_settings_is_up_to_date(path):
    assert (ROOT / path).read_text() == settings_page.expected_text(path)


def without_layout(text):
    return "".join(text.lower().split())


@pytest.mark.parametrize(
    ("function", "leading", "settings"),
    [
        (dcbms.fit, ["data"], list(Settings.model_fields)),
        (dcbms.Fit.refit, ["self"], list(REFITTABLE)),
    ],
    ids=["fit", "refit"],
)
def test_help_lists_and_explains_each_setting(function, leading, settings):
    assert list(inspect.signature(function).parameters) == leading + settings
    shown = without_layout(pydoc.plaintext.document(function))
    for name in settings:
        assert without_layout(Settings.model_fields[name].description) in shown, name


def test_the_defaults_that_help_shows_are_those_of_a_fit():
    call = inspect.signature(dcbms.fit).bind(shops(100), "y")
    call.apply_defaults()
    assert dcbms.fit(**call.arguments).settings == dcbms.fit(shops(100), "y").settings


def test_an_unknown_setting_is_a_users_error_and_refit_keeps_what_is_not_given():
    with pytest.raises(dcbms.DcbmsError, match="Did you mean 'method'"):
        dcbms.fit(shops(100), "y", metod="bic")
    fit = dcbms.fit(shops(100), "y", method="bic")
    with pytest.raises(dcbms.DcbmsError, match="Did you mean 'method'"):
        fit.refit(metod="aic")
    assert fit.refit(max_terms=2).settings.method == "bic"


def test_importing_the_package_loads_no_library():
    code = "import sys, dcbms; print(*sys.modules)"
    loaded = run(sys.executable, "-c", code).stdout.split()
    assert "dcbms" in loaded
    assert not {"dcbms.api", "pydantic", "numpy"}.intersection(loaded)


def prose_of(page):
    """Return a page without its blocks of code, whose comments would pass for headings."""
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors_of(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_to_a_heading_in_it():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((.+?)\)", prose_of(page))]
    assert any("#" in link for _, link in links)
    broken = []
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_architecture_names_files_and_classes_that_exist():
    quoted = re.findall(r"`([\w./]+)`", (ROOT / "docs/architecture.md").read_text())
    paths = [name for name in quoted if name.endswith((".py", "/"))]
    classes = {name.split(".")[0] for name in quoted if re.match(r"[A-Z][a-z]", name)}
    assert paths
    assert classes
    known = [ROOT / "dcbms", *ROOT.glob("dcbms/**/*"), *ROOT.glob("tests/**/*")]
    assert [name for name in paths if not any(path.match(name) for path in known)] == []
    source = "".join(path.read_text() for path in ROOT.glob("dcbms/**/*.py"))
    assert classes - set(re.findall(r"(?m)^class (\w+)", source)) == set()


def test_the_readme_lists_every_page():
    readme = README.read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("conf/*.toml")), ids=lambda path: path.name)
def test_the_job_files_are_valid(path):
    job = parse_job(path.read_bytes(), path.name)
    job = fill_in_job(job, path.name, {"run_date": "2026-01-31"})
    settings = {key: value for key, value in job.items() if key not in JOB_KEYS}
    assert parse_settings(settings).target == job["target"]
