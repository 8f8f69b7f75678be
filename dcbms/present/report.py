"""The HTML report: one file, with its styles and pictures inside it."""

import io
import re
import warnings
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from dcbms.present import sentences
from dcbms.present.term_table import term_rows, value_heading
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.stats.combine.outlying import FAR
from dcbms.text import counted, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLE_ROWS, _MOST_TERMS = 10, 40


@cache
def _templates() -> jinja2.Environment:
    """Every value is made printable and then escaped, unless it is markup of our own."""
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(
            lambda name: files("dcbms.present").joinpath(name).read_text("utf-8")
        ),
        autoescape=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )


def _answer(record: FitResult) -> dict[str, Any]:
    serious, notes = sentences.warnings_and_notes(record)
    return {
        "headline": sentences.headline(record),
        "answer": sentences.answer(record),
        "warnings": serious,
        "notes": notes,
        "terms": term_rows(record, _MOST_TERMS),
        "value_heading": value_heading(record),
        "legend": sentences.legend(record),
        "term_count": len(record.tables["terms"]),
        "provenance": sentences.provenance(record),
    }


def render_summary(record: FitResult) -> str:
    """A fragment for notebooks."""
    return _templates().get_template("summary.html").render(_answer(record))


def render_report(record: FitResult) -> str:
    from dcbms.present import plots
    from dcbms.present.canvas import MOST_ROWS
    from dcbms.present.effect_plots import effect_plots

    summary, tables = record.public_summary(), record.tables
    subsets = tables["subsets"]
    far = subsets[subsets["distance"] > FAR].sort_values("distance", ascending=False)
    defaults = Settings(target="").model_dump(mode="json")
    return (
        _templates()
        .get_template("report.html")
        .render(
            _answer(record),
            summary=summary,
            pictures={
                name: _svg(figure, name) for name, figure in plots.fixed_plots(record).items()
            },
            shapes={
                name: _svg(figure, f"shape-{index}")
                for index, (name, figure) in enumerate(effect_plots(record).items())
            },
            most_rows=MOST_ROWS,
            column_count=len(plots.standardised(record)),
            far=[
                f"{sentences.joined(groups, 4) if groups else f'subset {index}'}"
                f" ({counted(rows, 'row')})"
                for index, groups, rows in zip(far.index, far["groups"], far["rows"], strict=True)
            ],
            worst=tables["discarded"].head(_TABLE_ROWS).to_dict("records"),
            losses={name: _losses(record, name) for name in ("files", "groups")},
            changed={
                name: value
                for name, value in summary["settings"].items()
                if value != defaults[name]
            },
            number=sentences.number,
        )
    )


def _losses(record: FitResult, name: str) -> list[tuple[Any, ...]]:
    """The files or groups that lost the largest share of their rows."""
    table = record.tables[name][["read", "missing", "screened"]]
    share = (table["missing"] + table["screened"]) / table["read"]
    worst = share[share > 0].sort_values(ascending=False, kind="stable").index[:_TABLE_ROWS]
    return list(table.loc[worst].itertuples(name=None)) if len(table) > 1 else []


def _svg(figure: "Figure", name: str) -> Markup:
    """Text stays text, which matplotlib escapes and the browser draws in any script."""
    import matplotlib

    content = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(
            content, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    opening = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', content.getvalue())
    if opening is None:
        raise ValueError("matplotlib wrote no SVG element")
    body = re.sub(r'<g id="[^"]*">', "<g>", content.getvalue()[opening.end() :])
    return Markup(f'<svg role="img" aria-labelledby="{name}" {opening[1]}>{body}')
