"""Stored fits, on any file system."""

from dcbms.errors import DcbmsError
from dcbms.io.storage import Storage, child, redact
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.store import fit_files
from dcbms.store.atomic_output import OutputFolder, find_output, retry_while_replaced
from dcbms.workflow.inputs.workspace import Workspace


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


def load_fit(workspace: Workspace, path: str) -> FitResult:
    """Open a stored fit, even while a job is replacing it."""
    storage, location = workspace.locate(path)
    return retry_while_replaced(lambda: _load(storage, location))


def _load(storage: Storage, location: str) -> FitResult:
    folder = find_output(storage, location)
    entry = storage.entry(folder)
    if entry is None or not entry.folder or not storage.entry(child(folder, fit_files.SUMMARY)):
        cause = "it is not a folder with a summary.json" if entry else "nothing is there"
        raise DcbmsError(f"There is no stored fit at {redact(location)!r}: {cause}.")
    return fit_files.from_files(lambda name: storage.read(child(folder, name)), redact(location))
