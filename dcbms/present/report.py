"""The HTML report, and the summary that a notebook shows.

The report is one file with its styles and plots inside it, so it needs no network. The templates
are report.html and summary.html, beside this module, and parts.html has what they share. Only the
report imports matplotlib.
"""

import io
import re
import warnings
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from dcbms.present import sentences
from dcbms.present.answer import HEADINGS, make_answer
from dcbms.present.figures import format_number, join_with_and
from dcbms.present.term_table import term_rows, value_heading
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.stats.combine.outlying import FAR
from dcbms.text import counted, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_TERMS = 40  # in the table of terms
_MAX_TABLE_ROWS = 10  # in the tables of the worst rows, files and groups
_QUOTE_OR_STOP = re.compile(r"""(?<!\w)('[^']*'|"[^"]*")|(?P<stop>[:.] )""")


def render_summary(result: FitResult) -> str:
    """Write the summary as a fragment of HTML, for notebooks."""
    return _templates().get_template("summary.html").render(_summary_context(result))


def render_report(result: FitResult) -> str:
    """Write the report as a whole page of HTML."""
    from dcbms.present import plots
    from dcbms.present.effect_plots import effect_plots

    summary = result.public_summary()
    essential_plots, other_plots = effect_plots(result)
    defaults = Settings(target="").model_dump(mode="json")
    template = _templates().get_template("report.html")
    return template.render(
        _summary_context(result),
        summary=summary,
        plots={name: _to_svg(plot, name) for name, plot in plots.whole_fit_plots(result).items()},
        essential_plots=_to_svgs(essential_plots, "essential"),
        other_plots=_to_svgs(other_plots, "other"),
        claims=list(map(_claim_of, summary["serious"])),
        max_rows=plots.MAX_ROWS,
        term_count=len(plots.ranked_base_terms(result)),
        column_count=len(plots.standardised_coefficients(result)),
        far_subsets=_describe_far_subsets(result),
        left_out=[each.name for each in result.statistics.batches.records if each.left_out],
        worst_rows=result.tables["discarded"].head(_MAX_TABLE_ROWS).to_dict("records"),
        losses={name: _largest_losses(result, name) for name in ("files", "groups")},
        changed_settings={
            name: value for name, value in summary["settings"].items() if value != defaults[name]
        },
        format_number=format_number,
    )


@cache
def _templates() -> jinja2.Environment:
    """Load templates that make every value printable and escape it, unless it is our own markup."""
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(
            lambda name: files("dcbms.present").joinpath(name).read_text("utf-8")
        ),
        autoescape=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )


def _summary_context(result: FitResult) -> dict[str, Any]:
    """Gather the values that both the summary and the report show."""
    serious, notes = sentences.warnings_and_notes(result)
    return {
        "answer": make_answer(result),
        "headings": HEADINGS,
        "overview": sentences.overview(result),
        "warnings": serious,
        "notes": notes,
        "terms": term_rows(result, _MAX_TERMS),
        "value_heading": value_heading(result),
        "legend": sentences.legend(result),
        "provenance": sentences.provenance(result),
    }


def _claim_of(warning: str) -> str:
    """Cut a warning down to its claim, at the first colon or full stop outside a quoted name."""
    for mark in _QUOTE_OR_STOP.finditer(warning):
        if mark["stop"]:
            return warning[: mark.start()] + "."
    return warning


def _describe_far_subsets(result: FitResult) -> list[str]:
    """Name each outlying subset by its groups, or else by its number. The farthest comes first."""
    subsets = result.tables["subsets"]
    far = subsets[subsets["distance"] > FAR].sort_values("distance", ascending=False)
    descriptions = []
    for index, groups, rows in zip(far.index, far["groups"], far["rows"], strict=True):
        name = join_with_and(groups, 4) if groups else f"subset {index}"
        descriptions.append(f"{name} ({counted(rows, 'row')})")
    return descriptions


def _largest_losses(result: FitResult, table_name: str) -> list[tuple[Any, ...]]:
    """List (name, read, missing, screened) for the files or groups that lost the largest share."""
    table = result.tables[table_name][["read", "missing", "screened"]]
    if len(table) <= 1:
        return []
    share = (table["missing"] + table["screened"]) / table["read"]
    worst = share[share > 0].sort_values(ascending=False, kind="stable").index[:_MAX_TABLE_ROWS]
    return list(table.loc[worst].itertuples(name=None))


def _to_svgs(figures: "dict[str, Figure]", kind: str) -> dict[str, Markup]:
    """Write figures whose headings have the ids `kind`-0, `kind`-1 and so on."""
    return {name: _to_svg(figures[name], f"{kind}-{index}") for index, name in enumerate(figures)}


def _to_svg(figure: "Figure", heading_id: str) -> Markup:
    """Write a figure as an SVG element that the heading with this id labels.

    Text stays text, which matplotlib escapes and the browser draws in any script. The element has
    no size of its own, so it scales with the page, and its groups lose the ids that every figure
    would repeat.
    """
    import matplotlib

    buffer = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": heading_id}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(buffer, format="svg", metadata=no_metadata)
    svg = buffer.getvalue()
    opening_tag = re.search(r'<svg [^>]*(?P<view_box>viewBox="[^"]*")[^>]*>', svg)
    if opening_tag is None:
        raise ValueError("matplotlib wrote no SVG element")
    body = re.sub(r'<g id="[^"]*">', "<g>", svg[opening_tag.end() :])
    view_box = opening_tag["view_box"]
    return Markup(f'<svg role="img" aria-labelledby="{heading_id}" {view_box}>{body}')
