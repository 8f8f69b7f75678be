"""Warnings about missing values."""

from collections.abc import Iterator

from dcbms.errors import by_column, counted, percent
from dcbms.result.tables import Outcome


def about_missing(outcome: Outcome) -> Iterator[str]:
    counts, plan = outcome.scanned.counts, outcome.scanned.plan
    read, missing, _ = counts.totals
    if missing:
        zero = " or a weight of zero" if plan.design.weights else ""
        yield (
            f"Dropped {counted(missing, 'row')} ({percent(missing / read)}) with a missing or"
            f" non-finite value{zero}. By column: {by_column(counts.missing)}."
        )
        if plan.design.excluded:
            yield "Rows that the scan dropped for the sake of terms now excluded stay dropped."
