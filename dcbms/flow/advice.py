"""What a fit has to say about itself: everything dropped, and every reason for doubt."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dcbms.errors import counted, listed, percent
from dcbms.flow.scanning import mostly_screened
from dcbms.inference.evidence import Criterion
from dcbms.inference.models import solve
from dcbms.result.tables import Outcome, subset_groups

LARGE_SHARE = 0.05


def warnings(outcome: Outcome) -> Iterator[str]:
    for topic in (_rows, _subsets, _columns, _fit, _search, _settings):
        yield from topic(outcome)


def _by_column(counts: Counter[str]) -> str:
    shown = ", ".join(f"{name!r} {count:,}" for name, count in counts.most_common(6))
    return shown + (", ..." if len(counts) > 6 else "")


def _rows(outcome: Outcome) -> Iterator[str]:
    tally, plan = outcome.scanned.tally, outcome.scanned.plan
    read, missing, screened = tally.totals
    if missing:
        zero = " or a weight of zero" if plan.design.weights else ""
        yield (
            f"Dropped {counted(missing, 'row')} ({percent(missing / read)}) with a missing or"
            f" non-finite value{zero}. By column: {_by_column(tally.missing)}."
        )
        if plan.design.excluded:
            yield "Rows that the scan dropped for the sake of terms now excluded stay dropped."
    if screened:
        why = (
            "with values too large to square"
            if outcome.settings.row_screen == "off"
            else "far from the rest"
        )
        yield (
            f"Screened out {counted(screened, 'row')} ({percent(screened / read)}) {why}. "
            f"By column: {_by_column(tally.causes)}."
        )
    if screened > LARGE_SHARE * (read - missing):
        yield (
            "The screen discarded a large share of the rows. Look at the worst of them"
            " (`discarded`): if they are damage, mend the source; if they are real, add the column"
            " that tells them apart, or set row_screen='off'."
        )
    elif (lost := mostly_screened(tally)).any():
        names = np.array(plan.design.scanned_names)[lost].tolist()
        yield (
            f"Most rows of {listed(names)} were screened out. If they are real, set"
            " row_screen='off'."
        )


def _subsets(outcome: Outcome) -> Iterator[str]:
    answer, dealer = outcome.answer, outcome.scanned.plan.dealer
    far, rows = answer.comparison.far, np.array([part.rows for part in outcome.moments])
    if far.any():
        groups = [
            name
            for names, bad in zip(subset_groups(dealer), far, strict=True)
            if bad
            for name in names
        ]
        verb = "Rejected" if answer.rejected.any() else "The median outweighed"
        yield (
            f"{verb} {far.sum()} of {len(far)} subsets ({counted(rows[far].sum(), 'row')}) that are"
            " far from the others" + (f": {listed(groups, 20)}." if groups else ".")
        )
        if dealer.column and dealer.column not in outcome.scanned.plan.design.table_columns:
            yield (
                f"{dealer.column!r} splits the rows, so it is not a candidate term. If its groups"
                " really differ in level, name it in `features` beside '*'."
            )
    remedy = (
        "Check whether the groups really differ, and add the columns that explain it"
        if dealer.grouped
        else (
            "Keep row_screen='auto', raise `subsets`, or use `split_by` if the damage comes in"
            " batches"
        )
    )
    screen = outcome.scanned.plan.screen
    inflated = np.sqrt(answer.posterior.average.noise) > 20 * screen.scale * screen.leeway.max()
    if rows[far].sum() > rows.sum() / 3 or far.mean() > 1 / 3 or answer.comparison.disagree:
        yield (
            "The robustness has probably failed: the subsets disagree far more than chance allows."
            f" {remedy}."
        )
    elif (
        inflated
        and outcome.settings.row_screen == "off"
        and _residual(outcome) > 400 * screen.scale**2 * rows.sum()
    ):
        yield (
            "The robustness has probably failed: the noise is over 20 times that of a robust pilot "
            f"fit, so most subsets hold bad rows. {remedy}."
        )
    if dealer.grouped and np.count_nonzero(rows) < 3:
        yield "`split_by` gives fewer than three groups, so none can be outvoted."
    silent = sum(
        vote.selection is None and part.rows > 0
        for vote, part in zip(outcome.votes, outcome.moments, strict=True)
    )
    if silent and outcome.settings.combine != "pooled":
        yield (
            f"{counted(silent, 'subset')} had too few rows to select a model, and no vote in the"
            " median."
        )
    if not answer.medians_converged:
        yield (
            "A geometric median reached its iteration limit before it settled, so it is"
            " approximate."
        )


def _columns(outcome: Outcome) -> Iterator[str]:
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


def _residual(outcome: Outcome) -> float:
    """Of the selected model's least-squares fit."""
    return float(
        next(solve(Criterion(outcome.answer.data, "bic"), outcome.answer.selected[None])).residual[
            0
        ]
    )


def _fit(outcome: Outcome) -> Iterator[str]:
    data, residual, method = outcome.answer.data, _residual(outcome), outcome.method
    if residual <= max(10 * data.floor, 1e-24 * data.total):
        yield (
            "The fit is exact: the selected terms give the target to rounding error. Check that the"
            " target was not computed from them."
        )
    elif (
        method.prior == "g"
        and method.evidence(data).bayesian
        and data.total / data.moments.rows > 0.5 * residual
    ):
        yield (
            "The fit is so close that the g prior's shrinkage inflates sigma and the intervals,"
            " and can hide weaker terms. prior='hyper-g' adapts to it."
        )


def _search(outcome: Outcome) -> Iterator[str]:
    selection = outcome.answer.selection
    if selection.search == "sampler":
        yield (
            "The models were searched by a sampler, not enumerated: probabilities carry Monte Carlo"
            " error, and a better model may exist."
        )
    if (state := selection.convergence) and not state.converged:
        worst = outcome.scanned.plan.design.terms[int(np.argmax(state.r_hat + state.error))].name
        yield (
            f"The chains did not converge (split R-hat {state.r_hat.max():.3f}, Monte Carlo error "
            f"{state.error.max():.3f}, worst for {worst!r}). Raise `draws` above {state.draws:,}, "
            "lower `max_terms`, or leave out nearly collinear terms."
        )
    omitted = [vote.selection.omitted for vote in outcome.votes if vote.selection]
    if outcome.settings.combine == "model" and len(omitted) > 1 and np.median(omitted) > 0.05:
        yield (
            f"A typical subset spreads {np.median(omitted):.0%} of its probability over models too"
            " many to list, which the median leaves out. Set `max_terms`, or use combine='pooled'."
        )


def _settings(outcome: Outcome) -> Iterator[str]:
    s = outcome.settings
    if s.combine == "pooled":
        if s.power_selection:
            yield (
                "`power_selection` has no effect with combine='pooled', which raises nothing to a"
                " power."
            )
        if s.metric == "rkhs":
            yield (
                "metric='rkhs' has no effect with combine='pooled', which takes no median of"
                " coefficients."
            )
    elif s.power_selection and s.max_terms is None:
        yield (
            "With `power_selection`, a useless term gains R times its due in a subset's score, so"
            " nearly all are selected. Set `max_terms`, or turn it off."
        )
    if s.prior != "g" and s.method in ("aic", "bic", "spike-slab"):
        yield f"`prior` has no effect with method={s.method!r}."
    hyperparameters = {
        "prior='conjugate'": ("beta0", "sigma0") * (s.prior != "conjugate"),
        "method='spike-slab'": ("a_tau", "b_tau", "nu0") * (s.method != "spike-slab"),
    }
    for needs, names in hyperparameters.items():
        if changed := [n for n in names if getattr(s, n) != type(s).model_fields[n].default]:
            yield f"{listed(changed)} has no effect without {needs}."
