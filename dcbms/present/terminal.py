"""The summary for a terminal."""

import io
import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcbms.present import sentences
from dcbms.present.term_table import term_rows, value_heading
from dcbms.result.fit_result import FitResult
from dcbms.text import printable

_MOST_TERMS = 25


def print_summary(record: FitResult, *, everything: bool = False) -> None:
    """With `everything`, every term and level is listed."""
    if sys.stdout.isatty():
        _render(record, Console(), everything)
    else:
        print(summary_text(record, everything=everything))


def _render(record: FitResult, console: Console, everything: bool) -> None:
    """Everything is printed as `Text`, so no name is ever read as markup."""
    serious, notes = sentences.warnings_and_notes(record)
    console.print(Text(printable(sentences.headline(record)), "bold"))
    for line in sentences.answer(record):
        console.print(Text(printable(line)))
    _list(console, Text("Warnings", "bold yellow"), serious)

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("term", overflow="fold")
    for heading in ("probability", "effect", value_heading(record), "95% interval"):
        table.add_column(heading, justify="right", overflow="fold")
    rows = term_rows(record, None if everything else _MOST_TERMS)
    for row, after in zip(rows, [*rows[1:], rows[-1]], strict=True):
        cells = "  " * row.detail + row.name, row.probability, row.effect, row.value, row.interval
        style, last = None if row.selected else "dim", row.selected and not after.selected
        table.add_row(*map(Text, cells), style=style, end_section=last)
    console.print(table)
    rest = "" if everything else " `dcbms show --all` and `fit.coefficients` list everything."
    console.print(Text(sentences.legend(record) + rest, "dim"))
    console.print(Text(printable(sentences.provenance(record)), "dim"))
    _list(console, Text("Notes", "bold"), notes)


def _list(console: Console, title: Text, items: list[str]) -> None:
    if items:
        console.print()
        console.print(title)
        lines = Table.grid(padding=(0, 1))
        lines.add_column()
        lines.add_column(overflow="fold")
        for item in items:
            lines.add_row("-", Text(printable(item)))
        console.print(lines)


def summary_text(record: FitResult, *, everything: bool = False) -> str:
    text = io.StringIO()
    _render(
        record, Console(file=text, width=100, color_system=None, force_jupyter=False), everything
    )
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
