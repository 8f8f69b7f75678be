"""The summary for a terminal."""

import io
import sys

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from dcbms.present import sentences
from dcbms.result.record import Record
from dcbms.text import printable

_MOST_TERMS = 25


def print_summary(record: Record) -> None:
    if sys.stdout.isatty():
        _render(record, Console())
    else:
        print(summary_text(record))


def _render(record: Record, console: Console) -> None:
    """Everything is printed as `Text`, so no name is ever read as markup."""
    console.print(Text(printable(sentences.headline(record)), "bold"))
    for line in sentences.answer(record):
        console.print(Text(printable(line)))

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("term", overflow="fold")
    for heading in ("probability", "effect", "coefficient", "95% interval"):
        table.add_column(heading, justify="right", overflow="fold")
    selected, terms = len(record.summary["selected"]), len(record.tables["terms"])
    rows = sentences.term_rows(record, min(max(selected + 5, 12), _MOST_TERMS))
    for index, row in enumerate(rows):
        table.add_row(
            *map(Text, row),
            style=None if index < selected else "dim",
            end_section=index + 1 == selected,
        )
    console.print(table)
    more = (
        f" {terms - len(rows):,} more terms are in the `terms` table." if terms > len(rows) else ""
    )
    console.print(
        Text(f"Effect: the standard deviation of a term's part in the prediction.{more}", "dim")
    )
    console.print(Text(sentences.provenance(record), "dim"))
    if record.summary["warnings"]:
        console.print(Text("\nWarnings", "bold yellow"))
    for warning in record.summary["warnings"]:
        console.print(Padding(Text(printable(warning)), (0, 0, 0, 2), expand=False))


def summary_text(record: Record) -> str:
    text = io.StringIO()
    _render(record, Console(file=text, width=100, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
