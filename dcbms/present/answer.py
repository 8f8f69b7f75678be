"""The answer that every summary opens with: which terms matter, and by how much.

It is the `headline`, a row for each essential term with its share and its typical effect, and a
`legend`. A term and its curve count as one.
"""

import math
from dataclasses import dataclass

import numpy as np

from dcbms.analysis.effects import axis_name, essential_effects, on_table_scale
from dcbms.analysis.importance import Importance
from dcbms.analysis.typical import Step, TypicalEffect, typical_effect
from dcbms.arrays import Bools
from dcbms.present.figures import format_number, format_share, join_with_and
from dcbms.result.fit_result import FitResult
from dcbms.terms.bases import MISSING_LEVEL
from dcbms.terms.design import Term
from dcbms.text import counted, printable

HEADINGS = ("term", "share", "typical range", "effect")
_MAX_TERMS = 12  # that the answer lists, so that it fits on a screen
_FEW_TERMS = 5  # that a sentence names
_MOST_OF_IT = 0.9
_LONGEST_NAME = 60  # characters


@dataclass(frozen=True)
class AnswerRow:
    """One row of the answer, as text."""

    name: str
    share: str
    span: str = ""  # the typical range, or a remark
    effect: str = ""
    of_a_term: bool = False


@dataclass(frozen=True, kw_only=True)
class Answer:
    """The answer as text. It has no rows if no term is selected."""

    headline: str
    shortcut: str = ""  # the few terms that give most of it, where the essential ones are many
    rows: list[AnswerRow]
    legend: str


def make_answer(result: FitResult, *, everything: bool = False) -> Answer:
    """Word a fit's answer, which lists only the leading terms unless `everything` is wanted."""
    importance, target = Importance.of(result), result.summary["target"]
    leading = importance.leaders(importance.essential)
    candidates = _count(importance, np.ones_like(importance.selected))
    if not leading:
        headline = f"No term explains {target}, of {counted(candidates, 'candidate')}."
        return Answer(headline=headline, rows=[], legend="")

    # A single term is not cut, since the row that said so would take its place.
    shown = leading if everything or len(leading) <= _MAX_TERMS else leading[: _MAX_TERMS - 1]
    effects = essential_effects(result)
    terms = [result.design.terms[place] for place in shown]
    typical = [typical_effect(effects, term) for term in terms]
    rows = [
        AnswerRow(
            name=printable(term.name, _LONGEST_NAME),
            share=format_share(importance.shares[place]),
            span=_describe_steps(importance, place, term, effect),
            effect=_describe_change(result, effect),
            of_a_term=True,
        )
        for place, term, effect in zip(shown, terms, typical, strict=True)
    ]
    return Answer(
        headline=_headline(importance, target, importance.names[leading].tolist(), candidates),
        shortcut=_describe_shortcut(importance, len(leading)),
        rows=[*rows, *_remaining_rows(importance, leading[len(shown) :])],
        legend=_legend(result, importance, typical),
    )


def _count(importance: Importance, model: Bools) -> int:
    return len(np.unique(importance.submodels.base_of[model]))


def _headline(importance: Importance, target: str, names: list[str], candidates: int) -> str:
    supported = _count(importance, importance.submodels.reference)
    listed = join_with_and(names, _FEW_TERMS)
    one = len(names) == 1
    if len(names) == supported:
        terms = counted(candidates, "term")
        return f"{len(names):,} of {terms} {'explains' if one else 'explain'} {target}: {listed}."
    essential, whole = importance.explained
    # It is rounded down, so that it claims no more than is true.
    part = "all" if essential >= whole else f"{math.floor(100 * essential / whole)}%"
    return (
        f"{counted(len(names), 'term')} {'gives' if one else 'give'} {part} of what"
        f" {'both' if supported == 2 else f'all {supported:,}'} explain of {target}: {listed}."
    )


def _describe_shortcut(importance: Importance, essential: int) -> str:
    """Name the smallest model that gives most of what all explain, if it has far fewer terms."""
    submodels, (_, whole) = importance.submodels, importance.explained
    explained = submodels.r_squared(submodels.path.deviances)
    first = np.argmax(explained >= _MOST_OF_IT * whole)
    places = importance.leaders(submodels.path.models[first] @ submodels.players.members)
    if essential <= _FEW_TERMS or not 0 < len(places) <= essential / 2:
        return ""
    names = join_with_and(importance.names[places].tolist(), _FEW_TERMS)
    part = math.floor(100 * explained[first] / whole)
    return f"{counted(len(places), 'term')} would give {part}% of it: {names}."


def _remaining_rows(importance: Importance, hidden: list[int]) -> list[AnswerRow]:
    """Account for the rest of the deviance, so that the shares add up to 100%."""
    shares, rows = importance.shares, []
    if hidden:
        more = counted(len(hidden), "more essential term")
        rows.append(AnswerRow(more, format_share(shares[hidden].sum())))
    others = importance.selected & ~importance.essential
    if others.any():
        essential, whole = importance.explained
        share, added = float(shares[others].sum()), max(whole - essential, 0)
        overlap = share > 1.5 * added and format_share(share) != format_share(added)
        little = f"only {format_share(added)}" if added >= 1e-4 else "next to nothing"
        remark = f"{little} beyond those above" if overlap else ""
        name = counted(_count(importance, others), "other term")
        rows.append(AnswerRow(name, format_share(share), remark))
    return [*rows, AnswerRow("unexplained", format_share(1 - shares.sum()))]


def _describe_steps(importance: Importance, place: int, term: Term, effect: TypicalEffect) -> str:
    (first, *later), curved = effect.steps, importance.curved[place]
    if term.by_level:
        return _describe_levels(term, effect)
    coded = term.categorical and first.variable.kind == "number"  # its levels read as no range
    text = " to ".join(_format_ends(first))
    if effect.tied_to and not (curved or first.variable.function or math.isnan(first.end)):
        text = _format_increase(first)
    elif later or coded or axis_name(first.variable) != term.name:
        text = f"{printable(axis_name(first.variable), _LONGEST_NAME)} {text}"
    for step in later:
        start, end = _format_ends(step)
        text += f", with {printable(axis_name(step.variable), _LONGEST_NAME)} {end} and not {start}"
    if curved:
        text += ", on a curve"
    if effect.tied_to:
        text += f", at the same {printable(effect.tied_to, _LONGEST_NAME)}"
    if effect.followers:
        names = [printable(name, _LONGEST_NAME) for name in effect.followers]
        text += f", with {join_with_and(names, 1)} in step"
    return text


def _describe_levels(term: Term, effect: TypicalEffect) -> str:
    levels = counted(term.grouping.size, "level")
    if not term.slope:
        return f"low to high, of {levels}"
    name = printable(axis_name(term.slope), _LONGEST_NAME)
    return f"{name} {' to '.join(_format_ends(effect.steps[0]))}, at a high and not a low slope"


def _format_increase(step: Step) -> str:
    increase = step.end - step.start
    if step.variable.kind != "time":
        return f"{format_number(float(f'{increase:.3g}'))} more"
    if increase < 3:
        return f"{24 * increase:.2g} hours later"
    return f"{increase:,.0f} days later"


def _format_ends(step: Step) -> list[str]:
    """Write the two values of a step as the table has them, with enough digits to differ."""
    variable, places = step.variable, np.array([step.start, step.end])
    values = on_table_scale(variable, np.nan_to_num(places, nan=step.start))
    if variable.categorical:
        return [printable(level, _LONGEST_NAME) for level in values]
    if values.dtype.kind == "M":
        days_apart = not abs(step.end - step.start) < 3
        texts = np.datetime_as_string(values, "D" if days_apart else "m").tolist()
    else:
        texts = [format_number(value + 0.0, np.ptp(values) / 3, digits=3) for value in values]
        if np.abs(values).max() < 10_000:  # they may be years
            texts = [text.replace(",", "") for text in texts]
    return [MISSING_LEVEL if np.isnan(at) else text for at, text in zip(places, texts, strict=True)]


def _describe_change(result: FitResult, effect: TypicalEffect) -> str:
    parts = []
    if effect.change is not None and result.family.bounded:
        parts.append(f"{_signed(100 * effect.change, 2)} points")
    elif effect.change is not None:
        parts.append(_signed(effect.change, 3))
    if effect.ratio is not None and effect.ratio < 2:
        parts.append(f"{_signed(100 * (effect.ratio - 1), 2)}%")
    elif effect.ratio is not None:
        factor = float(f"{effect.ratio:.2g}")
        parts.append(f"{factor:.1f} times" if factor < 10 else f"{format_number(factor)} times")
    return f"{parts[0]} ({parts[1]})" if len(parts) == 2 else parts[0]


def _signed(value: float, digits: int) -> str:
    return ("+" if value > 0 else "") + format_number(float(f"{value + 0.0:.{digits}g}"))


def _legend(result: FitResult, importance: Importance, typical: list[TypicalEffect]) -> str:
    summary, family, sampled = result.summary, result.family, result.diagnostics.sampled
    spread = f"variance of {summary['target']}" if family.quadratic else "deviance"
    change = "the average change" if result.design.multiplicative else "the change"
    if not family.bounded:
        change += f" in {result.design.target.column}"
    else:
        event = f" of {summary['event']!r}" if summary["event"] else ""
        change += f" in the chance{event}, in percentage points,"
    sentences = [
        f"Share: of the {spread}. Effect: {change} over that range, with the other essential terms"
        " held still."
    ]
    if any(len(effect.steps) > 1 for effect in typical):
        sentences.append("An interaction's is what it adds to that of its first part.")
    if any(step.variable.by_level for effect in typical for step in effect.steps):
        sentences.append("Low and high levels are at the 10th and 90th percentiles of the rows.")
    if any(effect.tied_to for effect in typical):
        sentences.append("A term that is nearly a copy of others can move only a little by itself.")
    path = importance.submodels.path
    if path.cut_short and (importance.essential == importance.submodels.reference).all():
        sentences.append(
            f"The search for fewer terms stopped at {path.sizes[-2]:,}, which were not enough."
        )
    if sampled and sampled.rough:
        sentences.append(
            "These figures are rough, since an earlier release kept less of the rows. Fit the table"
            " again for better ones."
        )
    return " ".join(sentences)
