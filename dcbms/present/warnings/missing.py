"""Warnings about missing values."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dcbms.errors import Serious
from dcbms.result.inference import Inference
from dcbms.terms.variable import GAP
from dcbms.text import by_column, counted, listed, percent

_LARGE_SHARE = 0.1


def about_missing(outcome: Inference) -> Iterator[str]:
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


def _filled(outcome: Inference) -> Iterator[str]:
    counts, plan = outcome.scanned.counts, outcome.scanned.plan
    design, (read, missing, screened) = plan.design, counts.totals
    flagged = [t for t in design.terms if len(t.variables) == 1 and t.variables[0].flagged]
    # The scan counts the rows that differ from a flag's origin, which is 1 if most rows have a gap.
    kept, others = read - missing - screened, counts.complete_by_column - counts.screened_by_column
    raised = np.where(plan.centring.origin[:-1] == 0, others, kept - others)
    # A gap's flag or level is the last column of its term.
    places = {t.name: design.span(t).stop - 1 for t in flagged if not t.variables[0].curve}
    rows = +Counter({name: int(raised[place]) for name, place in places.items()})
    if not rows:
        return
    yield (
        f"Kept rows with gaps, by filling and flagging numbers and giving categoricals a level"
        f" {GAP!r}. Gaps by column: {by_column(rows)}."
    )
    selected = outcome.term_names[outcome.answer.selected].tolist()
    numbers = {term.name for term in flagged if not term.categorical}
    many = [name for name in selected if name in numbers and rows[name] > _LARGE_SHARE * kept]
    if many and len(selected) > 1:
        features = repr(selected) if len(selected) <= 8 else "fit.selected"
        yield (
            f"{listed(many)} had to be filled in over {_LARGE_SHARE:.0%} of the rows, which biases"
            " the coefficients of correlated terms. Compare with the complete rows:"
            f" missing='drop', features={features}."
        )
