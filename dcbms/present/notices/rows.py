"""Notices about rows: those with missing values, those screened out, and those in far subsets."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dcbms.notices import Notice
from dcbms.passes.counts import LARGE_SHARE
from dcbms.result.inference import Inference
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.terms.bases import MISSING_LEVEL
from dcbms.text import by_column, counted, listed, percent

_MANY_MISSING = 0.1  # of the rows
_BLAMED_SHARE = 1 / 3  # of a subset's squared residuals, from which on one row is blamed
_NAMED_ROWS = 5
_NAMED_SLOPES = 2
_INFLATED = 20  # times the residual standard deviation of the pilot's robust fit


def about_filled_values(inference: Inference) -> Iterator[Notice]:
    """Count the missing values that were filled, and say where that may bias the coefficients."""
    design, counts = inference.design, inference.statistics.counts
    kept = counts.totals.kept
    # The scan counts the rows that differ from a column's origin, which is 1 for the indicator of
    # a feature that most rows lack.
    origin = inference.statistics.plan.centring.origin[:-1]
    ones = np.where(origin == 0, counts.kept_by_column, kept - counts.kept_by_column)
    filled: Counter[str] = Counter()
    numbers, sums = set(), inference.statistics.level_sums
    for term in design.terms:
        if not (term.is_main_effect and term.variables[0].missing_indicator):
            continue
        if sums and term.name in sums.terms:
            filled[term.name] = int(sums.terms[term.name].rows[0])
        else:
            filled[term.name] = int(ones[design.span(term)][-1])  # the indicator is the last column
            if not term.categorical:
                numbers.add(term.name)
    filled = +filled
    if not filled:
        return
    yield Notice(
        "filled-values",
        "Kept rows with gaps, by filling and flagging numbers and giving categoricals a level"
        f" {MISSING_LEVEL!r}. Gaps by column: {by_column(filled)}.",
    )
    selected = inference.term_names[inference.estimate.selected].tolist()
    often = [name for name in selected if name in numbers and filled[name] > _MANY_MISSING * kept]
    if often and len(selected) > 1:
        features = repr(selected) if len(selected) <= 8 else "fit.selected"
        yield Notice(
            "filling-bias",
            f"{listed(often)} had to be filled in over {_MANY_MISSING:.0%} of the rows, which"
            " biases the coefficients of correlated terms. Compare with the complete rows:"
            f" missing='drop', features={features}.",
        )


def about_dropped_rows(inference: Inference) -> Iterator[Notice]:
    """Count the rows that were dropped for a missing value."""
    design, counts = inference.design, inference.statistics.counts
    read, missing, _ = counts.totals
    if not missing:
        return
    positive = [variable.name for variable in (design.weights, design.size) if variable]
    zeros = [name for name in positive if counts.missing[name]]
    causes = []
    if +(counts.missing - counts.undefined):
        zero_weight = f", or a zero in {listed(zeros)}" if zeros else ""
        causes.append(f"a missing or non-finite value{zero_weight}")
    if +counts.undefined:
        causes.append(f"a zero or negative value at which {listed(+counts.undefined)} is undefined")
    text = (
        f"Dropped {counted(missing, 'row')} ({percent(missing / read)}) with"
        f" {', or with '.join(causes)}. By column: {by_column(counts.missing)}."
    )
    # No setting can keep a row without a target, a weight, a size or an offset.
    avoidable = missing - sum(counts.missing[variable.name] for variable in design.roles)
    serious = avoidable > _MANY_MISSING * read and not design.fills_missing
    if design.averages_missing:
        serious = False
        text += (
            " Filling the gaps would make the errors several times as wide, so such rows are"
            " predicted from the average of what they lack. missing='flag' fits them too."
        )
    elif serious:
        text += " The others may not be like them: fit with missing='flag', or `exclude` columns."
    yield Notice("dropped-rows", text, serious)
    if design.excluded:
        yield Notice(
            "dropped-for-excluded-terms",
            "Rows that the scan dropped for the sake of terms now excluded stay dropped.",
        )


def about_screened_rows(inference: Inference) -> Iterator[Notice]:
    """Count the rows that the screen discarded, and say if they are many, or most of a level."""
    design, counts = inference.design, inference.statistics.counts
    totals = counts.totals
    if totals.screened:
        screen_is_off = inference.settings.row_screen == "off"
        why = "with values too large to square" if screen_is_off else "far from the rest"
        yield Notice(
            "screened-rows",
            f"Screened out {counted(totals.screened, 'row')}"
            f" ({percent(totals.screened / totals.read)}) {why}{design.family.wording.impossible}."
            f" By column: {by_column(counts.causes)}.",
        )
    lost_levels = counts.mostly_screened & (counts.complete_by_column > 1)
    if totals.screened > LARGE_SHARE * totals.complete:
        yield Notice(
            "many-screened-rows",
            "The screen discarded a large share of the rows,"
            f" {totals.screened / totals.complete:.0%}. Look at the worst of them (`discarded`): if"
            " they are damage, mend the source; if they are real, add the column that tells them"
            f" apart, or set row_screen='off'.{_answer_with_screened_rows(inference)}",
            serious=True,
        )
    elif lost_levels.any():
        names = np.array(design.scanned_names)[lost_levels].tolist()
        yield Notice(
            "screened-levels",
            f"Most rows of {listed(names)} were screened out. If they are real, set"
            " row_screen='off'.",
            serious=True,
        )


def _answer_with_screened_rows(inference: Inference) -> str:
    """Say what the screened rows would make of the average row, and of the slopes that they move.

    A linear fit knows their moments. Any other has the pilot's fit of all columns to go by.
    """
    statistics, design, used = inference.statistics, inference.design, inference.used_moments
    selected = design.model_columns[inference.estimate.selected[design.term_of]]
    screened, ours = statistics.counts.screened_moments, inference.predictor
    theirs = statistics.plan.screen.unscreened
    if design.family.quadratic and screened:
        with np.errstate(all="ignore"):
            theirs = FullFit(used + screened, selected, inference.settings.intercept).predictor
    if theirs is None or not np.isfinite(theirs.vector).all():
        return ""

    numeric = selected[selected < len(statistics.plan.screen.low)]
    moves = np.abs(theirs.coef - ours.coef)[numeric] * np.sqrt(np.diag(used.cross)[numeric])
    average = np.append(used.mean[:-1], 1)
    means = design.family.link.inverse(np.array([theirs.vector, ours.vector]) @ average)
    changes = [f"a typical row's prediction would be about {means[0]:.4g} and not {means[1]:.4g}"]
    changes += [
        f"the slope of {design.scanned_names[column]!r} {theirs.coef[column]:.3g} and not"
        f" {ours.coef[column]:.3g}"
        for column in numeric[np.argsort(-moves)[:_NAMED_SLOPES]]
    ]
    return f" With them, {'; '.join(changes)}."


def about_far_subsets(inference: Inference) -> Iterator[Notice]:
    """Name the subsets that are far from the others, and any likely cause."""
    estimate, partitioner = inference.estimate, inference.statistics.plan.partitioner
    far = estimate.comparison.far
    if not far.any():
        yield from _about_far_rows(inference)
        return
    rows = np.array([part.rows for part in inference.subset_moments])
    by_subset = partitioner.groups_by_subset()
    groups = [name for subset in np.flatnonzero(far) for name in by_subset[subset]]
    verb = "Rejected" if estimate.rejected.any() else "The median outweighed"
    text = (
        f"{verb} {far.sum()} of {len(far)} subsets ({counted(rows[far].sum(), 'row')}) that are"
        " far from the others"
    )
    text += f": {listed(groups, 20)}." if groups else "."
    serious = bool(rows[far].sum() > LARGE_SHARE * rows.sum())
    if serious:
        text += " Check their rows; `subsets` has the distances."
    yield Notice("far-subsets", text, serious)
    yield from _about_far_rows(inference)
    decided = (*inference.design.table_columns, *inference.settings.exclude)
    if partitioner.column and partitioner.column not in decided:
        yield Notice(
            "split-column-not-a-term",
            f"{partitioner.column!r} splits the rows, so it is not a candidate term. If its groups"
            " really differ in level, name it in `features` beside '*'.",
            serious=True,
        )


def _about_far_rows(inference: Inference) -> Iterator[Notice]:
    """Name the rows that the screen kept, and that alone make a random subset far."""
    comparison, scale = inference.estimate.comparison, inference.statistics.plan.screen.scale
    blamed = []
    for row in inference.statistics.counts.farthest_kept:
        subset_rows = inference.subset_moments[row.subset].rows
        limit = np.sqrt(_BLAMED_SHARE * subset_rows) * comparison.sigma[row.subset]
        if comparison.outlying[row.subset] and row.size * scale > limit:
            blamed.append(row)
    if not blamed:
        return
    names = []
    for row in blamed[:_NAMED_ROWS]:
        place = f"row {row.row} of {row.file!r}" if row.file else f"row {row.row}"
        names.append(f"{place} ({inference.design.target.name!r} is {row.target:g})")
    if len(blamed) > _NAMED_ROWS:
        names.append(f"and {len(blamed) - _NAMED_ROWS} more")
    subject = "One row makes its subset" if len(blamed) == 1 else "Single rows make their subsets"
    if comparison.binding:
        advice = "If such rows are real, set subsets=1 to use every row."
    else:
        advice = "The screen took such rows for a real tail, so they and their subsets are used."
    yield Notice(
        "far-rows",
        f"{subject} far: {', '.join(names)}, counting from 0. Mend or remove what is damage."
        f" {advice}",
    )


def about_robustness(inference: Inference) -> Iterator[Notice]:
    """Say where the comparison of subsets could not do its job."""
    partitioner = inference.statistics.plan.partitioner
    rows = np.array([part.rows for part in inference.subset_moments])
    symptom = _symptom_of_breakdown(inference)
    if symptom:
        if partitioner.grouped:
            remedy = "Check whether the groups really differ, and add the columns that explain it"
        else:
            remedy = (
                "Keep row_screen='auto', raise `subsets`, or use `split_by` if the damage comes in"
                " batches"
            )
        text = f"The robustness has probably failed: {symptom}. {remedy}."
        yield Notice("robustness-failed", text, serious=True)
    if partitioner.grouped and np.count_nonzero(rows) < 3:
        yield Notice(
            "too-few-groups", "`split_by` gives fewer than three groups, so none can be outvoted."
        )
    silent = int(np.count_nonzero(rows[[vote.selection is None for vote in inference.votes]]))
    if silent and inference.settings.combine != "pooled":
        yield Notice(
            "subsets-without-vote",
            f"{counted(silent, 'subset')} had too few rows to select a model, and no vote in the"
            " median.",
        )
    if not inference.estimate.medians_converged:
        yield Notice(
            "median-not-converged",
            "A geometric median reached its iteration limit before it settled, so it is"
            " approximate.",
        )


def _symptom_of_breakdown(inference: Inference) -> str | None:
    """Say what shows that bad rows are in too many subsets for the median to outvote them."""
    comparison, screen = inference.estimate.comparison, inference.statistics.plan.screen
    rows = np.array([part.rows for part in inference.subset_moments])
    far = comparison.far
    if not comparison.binding:
        return None
    if rows[far].sum() > rows.sum() / 3 or far.mean() > 1 / 3 or comparison.disagree:
        return "the subsets disagree far more than chance allows"
    sigma = np.sqrt(inference.estimate.posterior.average.residual_variance)
    if (
        inference.settings.row_screen == "off"
        and inference.design.family.quadratic  # or sigma is not on the screen's scale
        and sigma > _INFLATED * screen.scale * screen.widest_group
        and inference.residual_squares > _INFLATED**2 * screen.scale**2 * rows.sum()
    ):
        return (
            f"the noise is over {_INFLATED} times that of a robust pilot fit, so most subsets hold"
            " bad rows"
        )
    return None
