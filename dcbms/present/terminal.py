"""What the terminal shows: a fit's summary, and a preview of the rows that `dcbms predict` wrote.

Names come from the user's table. They are made printable and handed to rich as `Text`, so that
none is ever read as markup or as a control sequence.
"""

import io
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcbms.present import sentences
from dcbms.present.answer import HEADINGS, Answer, make_answer
from dcbms.present.figures import format_number, join_with_and
from dcbms.present.term_table import TermRow, term_rows, value_heading
from dcbms.result.fit_result import FitResult
from dcbms.text import counted, printable

_MAX_TERMS = 25  # in the table of terms, unless everything is asked for
_LINE_WIDTH = 100  # characters, where the terminal's own width is not used
_CELL_WIDTH = 20  # characters of one value in the preview
_COLUMN_SEPARATOR = "  "


def print_summary(result: FitResult, *, everything: bool = False) -> None:
    """Print the summary, in colour on a terminal. `everything` lists every term and level."""
    if sys.stdout.isatty():
        _print_to_console(result, Console(), everything)
    else:
        print(summary_text(result, everything=everything))


def summary_text(result: FitResult, *, everything: bool = False) -> str:
    """Return the summary as plain text of a fixed width."""
    text = io.StringIO()
    console = Console(file=text, width=_LINE_WIDTH, color_system=None, force_jupyter=False)
    _print_to_console(result, console, everything)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _print_to_console(result: FitResult, console: Console, everything: bool) -> None:
    warnings, notes = sentences.warnings_and_notes(result)
    answer = make_answer(result, everything=everything)
    console.print(Text(printable(answer.headline), "bold"))
    if answer.shortcut:
        console.print(Text(printable(answer.shortcut)))
    if answer.rows:
        console.print(_table_of_the_answer(answer))
        console.print(Text(printable(answer.legend), "dim"))
        console.print()
    for paragraph in sentences.overview(result):
        console.print(Text(printable(paragraph)))
    _print_list(console, Text("Warnings", "bold yellow"), warnings)

    rows = term_rows(result, None if everything else _MAX_TERMS)
    console.print(_table_of_terms(rows, value_heading(result)))
    legend = sentences.legend(result)
    if not everything:
        legend += " `dcbms show --all` and `fit.coefficients` list everything."
    console.print(Text(legend, "dim"))
    console.print(Text(printable(sentences.provenance(result)), "dim"))
    _print_list(console, Text("Notes", "bold"), notes)


def _table_of_the_answer(answer: Answer) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, heading in enumerate(HEADINGS):
        table.add_column(heading, justify="right" if place % 2 else "left", overflow="fold")
    for row in answer.rows:
        cells = row.name, row.share, row.span, row.effect
        table.add_row(*map(Text, cells), style=None if row.of_a_term else "dim")
    return table


def _table_of_terms(rows: list[TermRow], value_title: str) -> Table:
    """Lay out the rows, with those that are not selected dimmed and set apart."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("term", overflow="fold")
    headings = {"share": "share", "probability": "probability", "rows": "rows"}
    headings |= {"value": value_title, "interval": "95% interval"}
    if not any(row.rows for row in rows):
        del headings["rows"]
    for heading in headings.values():
        table.add_column(heading, justify="right", overflow="fold")
    for row, next_row in zip(rows, [*rows[1:], rows[-1]], strict=True):
        name = f"  {row.name}" if row.detail else row.name
        cells = name, *(getattr(row, field) for field in headings)
        table.add_row(
            *map(Text, cells),
            style=None if row.selected else "dim",
            end_section=row.selected and not next_row.selected,
        )
    return table


def _print_list(console: Console, title: Text, items: list[str]) -> None:
    if not items:
        return
    console.print()
    console.print(title)
    bullets = Table.grid(padding=(0, 1))
    bullets.add_column()
    bullets.add_column(overflow="fold")
    for item in items:
        bullets.add_row("-", Text(printable(item)))
    console.print(bullets)


def preview_predictions(head: pa.Table, added: Sequence[str], target: str | None) -> list[str]:
    """Lay out the first predicted rows as aligned lines of text.

    The target and the `added` columns come last, after as many of the others as fit in a line.
    """
    always_shown = [target, *added] if target else list(added)
    right = [_padded_cells(name, head[name]) for name in always_shown if name in head.column_names]
    left: list[list[str]] = []
    for name, values in zip(head.column_names, head.columns, strict=True):
        if name in always_shown:
            continue
        cells = _padded_cells(name, values)
        header = _COLUMN_SEPARATOR.join(column[0] for column in [*left, cells, *right])
        if cell_len(header) > _LINE_WIDTH:
            break
        left.append(cells)
    return [_COLUMN_SEPARATOR.join(row).rstrip() for row in zip(*left, *right, strict=True)]


def _padded_cells(name: str, column: pa.ChunkedArray) -> list[str]:
    """Write a column's name and then its values, right-aligned to one width."""
    try:
        values = column.to_pylist()
    except (ValueError, OverflowError):  # such as a date beyond Python's years
        values = ["..."] * len(column)
    cells = [printable(text, _CELL_WIDTH) for text in (name, *map(_format_cell, values))]
    width = max(map(cell_len, cells))
    return [" " * (width - cell_len(cell)) + cell for cell in cells]


def _format_cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def accuracy_lines(
    by: Sequence[str], groups: Sequence[Mapping[str, Any]], overall: Mapping[str, Any]
) -> list[str]:
    """Lay out what `dcbms evaluate` found, in any groups and in all rows, as aligned lines."""
    cells = [(name, [_format_figure(row[name]) for row in (*groups, overall)]) for name in overall]
    for place, name in enumerate(by):
        values = [row["group"][place] for row in groups]
        labels = ["(missing)" if value is None else value for value in values]
        cells.insert(place, (name, [*labels, "(all)"]))
    columns = [_padded_cells(name, pa.chunked_array([values])) for name, values in cells]
    return [_COLUMN_SEPARATOR.join(row) for row in zip(*columns, strict=True)]


def _format_figure(value: float | None) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else format_number(value)


def describe_prediction_accuracy(accuracy: Mapping[str, Any]) -> str:
    """Say how far the predictions missed, in the rows that had a target."""
    if "scored_rows" in accuracy:
        return _describe_losses(accuracy)
    text = f"RMSE {accuracy['rmse']:.4g} on the {counted(accuracy['rows'], 'row')} with a target"
    if accuracy["screened"] and accuracy["rmse_without_screened"] is not None:
        text += (
            f", and {accuracy['rmse_without_screened']:.4g} without the"
            f" {accuracy['screened']:,} that the screen would discard"
        )
    return text + "."


def _describe_losses(accuracy: Mapping[str, Any]) -> str:
    """Give a family's own losses in place of the RMSE, which says little of it."""
    losses = sentences.describe_losses(accuracy)
    if not losses:
        return "No row with a target has a weight."
    rows = f"the {counted(accuracy['rows'], 'row')} with a target"
    if accuracy["scored_rows"] < accuracy["rows"]:
        rows = f"{accuracy['scored_rows']:,} of {rows}"
    text = f"On {rows}, {join_with_and(losses)}."
    without_screened = sentences.describe_losses(accuracy["without_screened"])
    if accuracy["screened"] and without_screened:
        text += (
            f" Without the {accuracy['screened']:,} that the screen would discard,"
            f" {join_with_and(without_screened)}."
        )
    return text
