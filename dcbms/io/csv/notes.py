"""What the user is told about the lines that were skipped and the encodings that were assumed."""

from collections.abc import Iterator, Mapping

from dcbms.errors import counted, listed
from dcbms.io.csv.layout import Layout
from dcbms.io.csv.margins import Footer


def layout_notes(layouts: Mapping[str, Layout]) -> list[str]:
    """One note of each kind, with an example from the first of the files that it is true of."""
    found: dict[str, list[tuple[str, str]]] = {}
    for name, layout in layouts.items():
        for sentence, example in _remarks(layout):
            found.setdefault(sentence, []).append((name, example))
    notes = []
    for sentence, [(name, example), *others] in found.items():
        files = repr(name) + (f" and {counted(len(others), 'more file')}" if others else "")
        notes.append(sentence.format(files=files, example=example))
    return notes


def _remarks(layout: Layout) -> Iterator[tuple[str, str]]:
    footer = layout.footer or Footer()
    if layout.encoding.example:
        yield (
            f"Assumed the encoding {layout.encoding.assumed} for {{files}}, which gives text such"
            " as {example}. Set `encoding` if that is wrong.",
            repr(layout.encoding.example),
        )
    if layout.title:
        yield (
            "Skipped what is above the header of {files}, from {example} on. Set `header_line` if"
            " the header is elsewhere.",
            repr(layout.title),
        )
    if layout.units:
        yield "Skipped a row of units below the header of {files}: {example}.", repr(layout.units)
    if totals := [*filter(None, [layout.total_on_top]), *footer.totals]:
        yield "Skipped the totals in {files}: {example}.", listed(totals, 2)
    if footer.notes:
        yield "Skipped the notes at the end of {files}: {example}.", listed(footer.notes, 2)
    if footer.doubtful:
        yield (
            "The last row of {files}, {example}, is marked as a total but does not add up the"
            " others, so it was read as data. Remove it if it is not.",
            repr(footer.doubtful),
        )
