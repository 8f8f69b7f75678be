"""Opening a table whose log says which of its files count."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.listing import ManagedTable
from dcbms.io.storage import redacted
from dcbms.progress import log

if TYPE_CHECKING:
    from dcbms.workflow.opening import Opener


def open_managed(opener: "Opener", managed: ManagedTable, locations: Sequence[str]) -> Table:
    """The live rows of the table that these paths are, or are part of."""
    root = redacted(managed.root)
    what = (
        f"{root!r} is a {managed.kind} table, whose raw files may hold deleted or unfinished rows"
    )
    if list(locations) != [managed.root]:
        raise DcbmsError(f"{what}. Give the whole table as the input, and pick rows with `where`.")
    opener.require_spark(f"{what}. Reading it")
    log.warning("%s, so Spark's reader is used.", what)
    try:
        return opener.generic("parquet" if managed.kind == "streaming" else managed.kind, locations)
    except DcbmsError as error:
        raise DcbmsError(
            f"{what}, so only Spark, with that format's package, can read it. {error}"
        ) from error
