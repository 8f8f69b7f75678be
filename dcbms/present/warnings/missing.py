"""Warnings about missing values."""

from collections import Counter
from collections.abc import Iterator

from dcbms.errors import Serious, by_column, counted, listed, percent
from dcbms.result.tables import Outcome
from dcbms.terms.variable import GAP

_LARGE_SHARE = 0.1


def about_missing(outcome: Outcome) -> Iterator[str]:
    counts, plan = outcome.scanned.counts, outcome.scanned.plan
    read, missing, _ = counts.totals
    yield from _filled(outcome)
    if missing:
        zero = " or a weight of zero" if plan.design.weights else ""
        text = (
            f"Dropped {counted(missing, 'row')} ({percent(missing / read)}) with a missing or"
            f" non-finite value{zero}. By column: {by_column(counts.missing)}."
        )
        # A row without a target could not have been used in any case.
        lost = missing - counts.missing[plan.design.target.name] > _LARGE_SHARE * read
        remedy = "The others may not be like them: fit with missing='flag', or `exclude` columns."
        yield Serious(f"{text} {remedy}") if lost and not plan.design.fills_gaps else text
        if plan.design.excluded:
            yield "Rows that the scan dropped for the sake of terms now excluded stay dropped."


def _filled(outcome: Outcome) -> Iterator[str]:
    design, used = outcome.scanned.plan.design, outcome.used
    flagged = [t for t in design.terms if len(t.variables) == 1 and t.variables[0].flagged]
    # A gap's flag or level is the last column of its term.
    shares = {
        t.name: used.centre[design.span(t).stop - 1] for t in flagged if not t.variables[0].curve
    }
    rows = +Counter({name: round(share * used.rows) for name, share in shares.items()})
    if not rows:
        return
    # A family's moments are weighted by each row's variance.
    about = ", roughly" if design.family else ", by weight" * bool(design.weights)
    yield (
        f"Kept rows with gaps, by filling and flagging numbers and giving categoricals a level"
        f" {GAP!r}. Gaps by column{about}: {by_column(rows)}."
    )
    selected = outcome.term_names[outcome.answer.selected].tolist()
    numbers = {term.name for term in flagged if not term.categorical}
    many = [name for name in selected if name in numbers and shares.get(name, 0) > _LARGE_SHARE]
    if many and len(selected) > 1:
        features = repr(selected) if len(selected) <= 8 else "fit.selected"
        yield (
            f"{listed(many)} had to be filled in over {_LARGE_SHARE:.0%} of the rows, which biases"
            " the coefficients of correlated terms. Compare with the complete rows:"
            f" missing='drop', features={features}."
        )
