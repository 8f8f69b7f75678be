"""Which levels have only one outcome, and which selected terms separate the rows.

Both are found anew whenever rows are scanned, since an update can end a separation. The rows of
earlier scans survive only as a quadratic, which always has a maximum, so what they showed is kept.
"""

import numpy as np

from dcbms.arrays import Bools
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.separation import indicator_columns, moved_columns, one_outcome_columns
from dcbms.stats.families.wald import moves_by_term
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design
from dcbms.workflow.fit.irls import expanded_columns
from dcbms.workflow.fit.scans import UsedRows

_UNBOUNDED_MOVE = 3.0  # of eta, by one standard error; a single event brings that down to about 1


def find_one_outcome_columns(
    statistics: Statistics, earlier: Diagnostics, fit: FullFit, rows: UsedRows | None
) -> tuple[str, ...]:
    """Name the scanned columns of the levels, cells and flags whose used rows have one outcome."""
    if rows is None:
        return earlier.one_outcome_columns
    plan, design = statistics.plan, statistics.plan.design
    bounded = design.family.bounded
    # Where no information is left at all, the few rows nearest to the boundary speak for a level.
    settled = statistics.irls.converged and fit.moments.weight > fit.residual_variance
    at_mode = expanded_columns(design, statistics.irls) & settled
    found = at_mode & one_outcome_columns(fit.scanned, plan.predictor, bounded=bounded)

    names = np.array(design.scanned_names, object)
    unchanged = one_outcome_columns(rows.moments, plan.predictor, bounded=bounded)
    unchanged |= ~indicator_columns(rows.moments)
    return tuple(names[found | (np.isin(names, earlier.one_outcome_columns) & unchanged)])


def find_separating_terms(
    design: Design,
    earlier: Diagnostics,
    likelihood: Likelihood | None,
    space: ModelSpace,
    selected: Bools,
) -> tuple[str, ...]:
    """Name the terms that an endless step of the selected model moves."""
    if likelihood is None:
        return earlier.separating_terms
    names = np.array([term.name for term in design.terms], object)
    separating = np.isin(names, earlier.separating_terms)
    if separating.any():
        separating &= moves_by_term(likelihood, space) > _UNBOUNDED_MOVE
    columns = np.flatnonzero(selected[space.term_of])
    step = likelihood.mode_of(columns).endless_step
    if step is not None:
        separating[space.term_of[moved_columns(step, likelihood.rows)]] = True
    return tuple(names[separating])
