"""Warnings about columns that cannot be told apart, and about exact fits."""

from collections.abc import Iterator

import numpy as np

from dcbms.errors import counted, listed
from dcbms.result.tables import Outcome


def about_columns(outcome: Outcome) -> Iterator[str]:
    data, design = outcome.answer.data, outcome.scanned.plan.design
    names = np.array(design.model_names)
    single = [t.name for i, t in enumerate(design.terms) if i not in design.term_of]
    if constant := single + names[data.constant].tolist():
        yield f"Left out {listed(constant)}: constant in the rows used."
    aliased = np.setdiff1d(np.flatnonzero(~data.constant), data.live)
    if len(aliased):
        yield (
            f"Left out {listed(names[aliased].tolist())}: an exact copy or combination of earlier"
            f" columns ({listed(names[data.sources_of(aliased[:8])].tolist())}), which carry the"
            " effect."
        )
    if data.most_columns < len(data.live):
        yield (
            f"{counted(data.moments.rows, 'row')} cannot support all {len(data.live):,} columns, so"
            f" only models of up to {data.most_columns:,} were considered."
        )


def about_the_fit(outcome: Outcome) -> Iterator[str]:
    data, residual = outcome.answer.data, outcome.residual
    if residual <= max(10 * data.floor, 1e-24 * data.total):
        yield (
            "The fit is exact: the selected terms give the target to rounding error. Check that the"
            " target was not computed from them."
        )
    elif (
        outcome.settings.prior in ("auto", "g")
        and outcome.settings.method in ("bma", "mpm", "hpm")
        and data.total / data.moments.rows > 0.5 * residual
    ):
        yield (
            "The fit is so close that the g prior's shrinkage inflates sigma and the intervals,"
            " and can hide weaker terms. prior='hyper-g' adapts to it."
        )
