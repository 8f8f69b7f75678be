"""Which rows of a table a fit has read, and which an update has yet to read."""

from dataclasses import replace
from functools import partial

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.reader import read_footer
from dcbms.io.source import FileRecord
from dcbms.io.storage import ArrowStorage, is_remote, redacted
from dcbms.progress import log
from dcbms.result.statistics import Provenance
from dcbms.text import counted, listed
from dcbms.workflow.inputs.managed_tables import UpToDateError, other_table
from dcbms.workflow.inputs.opener import Opener, paths_in
from dcbms.workflow.inputs.workspace import Workspace


def provenance_of(
    workspace: Workspace, data: object, table: Table, earlier: Provenance | None = None
) -> Provenance:
    """The provenance of a fit that has read `table`, after the rows of `earlier` if given."""
    inputs = [redacted(workspace.locate_table(path)[1]) for path in paths_in(data)]
    if table.version:
        return Provenance([], inputs, table.engine.name, table.reader, table.version)
    files = sorted([*earlier.files, *table.files], key=lambda f: f.name) if earlier else table.files
    return Provenance(files, inputs, table.engine.name, table.reader)


def open_new_rows(opener: Opener, data: object, seen: Provenance) -> Table | None:
    """The part of the table at `data` that a fit has not read; None if there is none."""
    if not (seen.files or seen.version) or not paths_in(data):
        raise DcbmsError(
            "An update tells new files from old by name, so the fit must have been made from"
            " Parquet or CSV files or a Delta or Iceberg table, and the input must be their path."
            " Fit this table again instead."
        )
    unseen = partial(_unseen, opener.workspace, seen)
    try:
        table = replace(opener, choose_files=unseen, since=seen.version).open(data)
    except UpToDateError:
        return None
    if not table.files:
        raise DcbmsError(
            "This table's reader does not list its files, so it cannot be updated. Fit it again."
        )
    return table


def _unseen(workspace: Workspace, provenance: Provenance, listing: Listing) -> Listing:
    """The new files. Rows cannot be taken back out of moments, so old files must not change."""
    if provenance.version:
        raise other_table(provenance.version, None)
    seen, present = provenance.files, {file.name: file for file in listing.files}
    if gone := [file.name for file in seen if file.name not in present]:
        raise DcbmsError(
            f"{counted(len(gone), 'file')} that the fit has seen vanished from the input:"
            f" {listed(gone)}. The input must be the whole table, old files and new. If they were"
            " deleted, fit it again."
        )
    if changed := [file.name for file in seen if _changed(workspace, present[file.name], file)]:
        raise DcbmsError(
            f"{counted(len(changed), 'file')} changed since the fit saw it: {listed(changed)}."
            " Fit the table again."
        )
    names = {file.name for file in seen}
    if not (new := [file for file in listing.files if file.name not in names]):
        raise UpToDateError
    return listing.only(new)


def _changed(workspace: Workspace, file: DataFile, seen: FileRecord) -> bool:
    """A local Parquet file with a new date, as after a copy, passes if its footer is the same."""
    if file.entry.size != seen.size or file.entry.modified == seen.modified:
        return file.entry.size != seen.size
    if not seen.digest or is_remote(file.entry.location) or not workspace.sees(file.entry.location):
        return True
    if read_footer(ArrowStorage(), file).digest != seen.digest:
        return True
    log.warning(
        "%r has a new date but the same size and footer, and is taken as unchanged.", file.name
    )
    return False
