"""What the user is told about the lines that were skipped and the encodings that were assumed."""

from collections.abc import Iterator, Mapping

from dcbms.io.csv.layout import Layout
from dcbms.io.csv.margins import Footer
from dcbms.notices import Code, Notice
from dcbms.text import counted, listed


def layout_notes(layouts: Mapping[str, Layout]) -> list[Notice]:
    """One note of each kind, with an example from the first of the files that it is true of."""
    found: dict[tuple[Code, str], list[tuple[str, str]]] = {}
    for name, layout in layouts.items():
        for code, sentence, example in _remarks(layout):
            found.setdefault((code, sentence), []).append((name, example))
    notes = []
    for (code, sentence), [(name, example), *others] in found.items():
        files = repr(name) + (f" and {counted(len(others), 'more file')}" if others else "")
        notes.append(Notice(code, sentence.format(files=files, example=example)))
    return notes


def _remarks(layout: Layout) -> Iterator[tuple[Code, str, str]]:
    footer = layout.footer or Footer()
    if layout.encoding.example:
        yield (
            "csv-encoding",
            f"Assumed the encoding {layout.encoding.assumed} for {{files}}, which gives text such"
            " as {example}. Set `encoding` if that is wrong.",
            repr(layout.encoding.example),
        )
    if layout.title:
        yield (
            "csv-title",
            "Skipped what is above the header of {files}, from {example} on. Set `header_line` if"
            " the header is elsewhere.",
            repr(layout.title),
        )
    if layout.units:
        yield (
            "csv-units",
            "Skipped a row of units below the header of {files}: {example}.",
            repr(layout.units),
        )
    if totals := [*filter(None, [layout.total_on_top]), *footer.totals]:
        yield "csv-totals", "Skipped the totals in {files}: {example}.", listed(totals, 2)
    if footer.notes:
        yield (
            "csv-footnotes",
            "Skipped the notes at the end of {files}: {example}.",
            listed(footer.notes, 2),
        )
    if footer.doubtful:
        yield (
            "csv-doubtful-total",
            "The last row of {files}, {example}, is marked as a total but does not add up the"
            " others, so it was read as data. Remove it if it is not.",
            repr(footer.doubtful),
        )
