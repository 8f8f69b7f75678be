"""Stored fits and their reports, on any file system."""

import re

from dcbms.errors import OutputError, StoredFitError
from dcbms.io.batch_names import natural_order
from dcbms.io.storage import Storage, child, parent_and_name, redact
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.store import fit_files
from dcbms.store.atomic_output import (
    OutputFile,
    OutputFolder,
    find_output,
    resolve_links,
    retry_while_replaced,
)
from dcbms.store.summary_file import SUMMARY
from dcbms.workflow.inputs.workspace import Workspace

_DATED = re.compile(r"(\w+=)?\d{4}-?\d\d-?\d\d[\dT:.+_-]*$")


def save_fit(result: FitResult, output: OutputFolder, *, report: bool) -> None:
    """Write a fit's folder, which appears whole or not at all. `report` adds its HTML report."""
    log.info("Writing the fit")
    files = fit_files.to_files(result)
    if report:
        from dcbms.present.report import render_report

        files[fit_files.REPORT] = render_report(result).encode()
    with output.stage() as staging:
        for name, content in files.items():
            output.storage.write(child(staging, name), content)


def save_report(workspace: Workspace, result: FitResult, path: str) -> None:
    """Write a fit's report, whole or not at all. It replaces only a file that is named as HTML."""
    from dcbms.present.report import render_report

    storage, location = workspace.locate(path)
    existing = storage.entry(location)
    if existing and (existing.folder or not location.lower().endswith((".html", ".htm"))):
        raise OutputError(
            f"{redact(location)!r} exists and is not an HTML file. Name one, such as report.html."
        )
    output = OutputFile(storage, resolve_links(location), overwrite=True)
    output.write(render_report(result).encode())


def load_fit(workspace: Workspace, path: str, before: str | None = None) -> FitResult:
    """Open a stored fit, even while a job is replacing it.

    A folder of dated fits stands for the latest. An update names its output as `before`, so that
    running a date again starts from the same fit.
    """
    storage, location = workspace.locate(path)
    return retry_while_replaced(lambda: _load(storage, location, before))


def _load(storage: Storage, location: str, before: str | None) -> FitResult:
    folder = find_output(storage, location)
    entry = storage.entry(folder)
    if entry is None or not entry.folder or not storage.entry(child(folder, SUMMARY)):
        latest = _latest_dated_fit(storage, folder, before) if entry and entry.folder else None
        if latest is None:
            cause = "it is not a folder with a summary.json" if entry else "nothing is there"
            raise StoredFitError(f"There is no stored fit at {redact(location)!r}: {cause}.")
        log.info("Opening %s", redact(latest))
        folder = location = latest
    return fit_files.from_files(lambda name: storage.read(child(folder, name)), redact(location))


def _latest_dated_fit(storage: Storage, folder: str, before: str | None) -> str | None:
    """Find the latest fit whose name is a date.

    If the output `before` is in this folder, take the latest earlier fit, or else that output.
    """
    dated = [each for each in storage.children(folder) if each.folder and _DATED.match(each.name)]
    dated.sort(key=lambda entry: natural_order(entry.name), reverse=True)
    if before:
        parent, name = parent_and_name(before)
        if resolve_links(parent) == resolve_links(folder):
            earlier = [each for each in dated if natural_order(each.name) < natural_order(name)]
            dated = earlier + [each for each in dated if each.name == name]
    fits = (each.location for each in dated)
    return next((fit for fit in fits if storage.entry(child(fit, SUMMARY))), None)
