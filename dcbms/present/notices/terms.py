"""Notices about terms: columns that cannot be told apart, close fits, separation, thin support."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from dcbms.notices import Notice
from dcbms.present.notices.levels import absorbed_columns
from dcbms.result.inference import CLEARLY_OUT, Inference
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.models import solve_models
from dcbms.text import counted, listed

_NAMED_SETS = 4
_RARE_LEVELS = 0.01  # of the rows. Levels with fewer can separate by chance, and move little else.
_CANCELLING = 10.0  # a term's effect, in standard deviations of the target


def about_useless_columns(inference: Inference) -> Iterator[Notice]:
    """Name the columns that no model can use."""
    regression, design = inference.estimate.regression, inference.design
    names = np.array(design.model_names)
    # A categorical with one level has only its baseline, and so no column at all.
    by_level = np.flatnonzero([term.by_level for term in design.terms])
    without_columns = np.delete(inference.term_names, np.append(design.term_of, by_level)).tolist()
    constant = without_columns + names[regression.constant & ~absorbed_columns(inference)].tolist()
    if constant:
        yield Notice("constant-columns", f"Left out {listed(constant)}: constant in the rows used.")
    redundant = np.setdiff1d(np.flatnonzero(~regression.constant), regression.estimable)
    if len(redundant):
        yield Notice(
            "redundant-columns",
            f"Left out {listed(names[redundant].tolist())}: an exact combination of columns that"
            " come with it in every model (its own term's, its parents' or those of `always`).",
        )


def about_aliases(inference: Inference) -> Iterator[Notice]:
    """Name exact copies, and any other exact collinearity that leaves the answer open."""
    estimate, names = inference.estimate, inference.term_names
    regression, selected = estimate.regression, estimate.selected
    aliases = regression.aliases
    copies = sorted(aliases.copies, key=lambda terms: not selected[terms].any())
    if copies:
        sets = [listed(names[terms].tolist()) for terms in copies[:_NAMED_SETS]]
        if len(copies) > _NAMED_SETS:
            sets.append(f"and {counted(len(copies) - _NAMED_SETS, 'more set')}")
        yield Notice(
            "copied-terms",
            f"Exact copies of each other: {'; '.join(sets)}. Copies share one probability and one"
            " effect, and at most one is selected. Keep one of each with `exclude`.",
        )

    spanned = aliases.spans(selected) & ~selected & (estimate.selection.inclusion > CLEARLY_OUT)
    for terms in copies:
        if selected[terms].any():  # those were just named
            spanned[terms] = False
    if spanned.any() and not regression.saturated:
        yield Notice(
            "aliased-terms",
            f"The selected terms add up exactly to {listed(names[spanned].tolist())}, so other"
            " choices fit just as well and share the probability. Settle it with `exclude`.",
        )

    in_null_space = (aliases.null_space(selected) ** 2).sum(axis=1) > 1e-8
    if in_null_space.any():
        columns = np.array(inference.design.model_names)[regression.estimable[in_null_space]]
        yield Notice(
            "aliased-columns",
            f"The rows cannot tell apart the effects of {listed(columns.tolist())}, which are exact"
            " combinations of each other. Their joint effect is spread over them, so do not read"
            " their coefficients one by one.",
        )


def about_too_many_columns(inference: Inference) -> Iterator[Notice]:
    """Say so if the rows are too few for the larger models."""
    regression = inference.estimate.regression
    if regression.most_columns < len(regression.estimable):
        yield Notice(
            "too-many-columns",
            f"{counted(regression.moments.rows, 'row')} cannot support all"
            f" {len(regression.estimable):,} columns, so only models of up to"
            f" {regression.most_columns:,} were considered.",
        )


def about_leaks(inference: Inference) -> Iterator[Notice]:
    """Name the terms that each nearly give a yes-or-no target away."""
    leaks = inference.leaks
    if not leaks:
        return
    names, most = sorted(leaks, key=lambda name: -leaks[name]), min(max(leaks.values()), 0.99)
    claim = f"is a possible leak: alone it explains about {most:.0%}"
    if len(names) > 1:
        claim = f"are possible leaks: each alone explains up to {most:.0%}"
    yield Notice(
        "possible-leak",
        f"{listed(names)} {claim} of {inference.design.target.name!r}. If a column is only known"
        " after the outcome, `exclude` it and fit the table again.",
        serious=True,
    )


def about_close_fits(inference: Inference) -> Iterator[Notice]:
    """Point out an exact fit, one too close for its prior, and effects that cancel."""
    regression, settings = inference.estimate.regression, inference.settings
    residual_squares = inference.residual_squares
    exact = regression.is_rounding(residual_squares) or residual_squares <= 1e-24 * regression.total
    # Separation has a notice of its own, and a coefficient for each count fits any table of them.
    saturated = regression.rank_of(inference.estimate.selected) >= regression.rows
    separated = inference.statistics.irls.separated or inference.diagnostics.separating_terms
    if exact and not separated and not saturated:
        yield Notice(
            "exact-fit",
            "The fit is exact: the selected terms give the target to rounding error. Check that the"
            " target was not computed from them.",
            serious=True,
        )

    # With g = n, the prior adds about 1 / n of the total sum of squares to the residual one.
    fixed_g = settings.prior == "g" or (settings.prior == "auto" and settings.classical)
    inflates = regression.total / regression.moments.rows > 0.5 * residual_squares
    if fixed_g and inflates and settings.method in ("bma", "mpm", "hpm", "smallest"):
        better = "hyper-g" if settings.classical else "auto"
        yield Notice(
            "g-prior-shrinkage",
            "The fit is so close that the g prior's shrinkage inflates sigma and the intervals, and"
            f" can hide weaker terms. prior={better!r} adapts to it.",
            serious=True,
        )

    cancelling = [] if exact else _cancelling_terms(inference)
    if len(cancelling) > 1:
        yield Notice(
            "cancelling-effects",
            f"The effects of {listed(cancelling)} nearly cancel: each is over {_CANCELLING:g} times"
            " the target's spread. Do not read their coefficients one by one, or predict rows in"
            " which they are related differently. Centre a column before taking its powers, or use"
            " the difference of near twins.",
            serious=True,
        )


def about_separation(inference: Inference) -> Iterator[Notice]:
    """Name the selected terms that separate the rows, and any of their levels with one outcome."""
    design, diagnostics = inference.design, inference.diagnostics
    counts = inference.statistics.counts
    terms, levels, serious = [], [], False
    for index in np.flatnonzero(inference.estimate.selected):
        term = design.terms[index]
        if term.by_level:
            continue
        columns = design.scanned_names[design.span(term)]
        own = np.isin(columns, diagnostics.one_outcome_columns)
        if own.any() or term.name in diagnostics.separating_terms:
            terms.append(term)
            levels += list(compress(columns, own)) if term.categorical else []
            rows = counts.kept_by_column[design.span(term)][own].sum()
            serious |= not (term.categorical and 0 < rows < _RARE_LEVELS * counts.totals.kept)
    if not terms:
        return
    places = [f"those of {listed(levels)}"] if levels else []
    if not levels and any(term.categorical for term in terms):
        places.append("those of some levels")
    if not all(term.categorical for term in terms):
        places.append("those on one side of some value")
    remedy = "Merge rare levels"
    if serious:
        remedy = "If it follows from the target's definition, `exclude` it. Else merge rare levels"
    verb = "separates" if len(terms) == 1 else "separate"
    yield Notice(
        "separation",
        f"{listed(term.name for term in terms)} {verb} the rows: {', and '.join(places)} all have"
        " one outcome. Such a coefficient is as large as the data allow, and its size and interval"
        f" mean little. {remedy}.",
        serious,
    )


def about_thin_support(inference: Inference) -> Iterator[Notice]:
    """Name the selected terms that rest on a few rows, or on one cluster."""
    for serious in True, False:
        bases = {
            term: support.basis
            for term, support in inference.thin_support.items()
            if support.serious == serious
        }
        if not bases:
            continue
        terms = list(bases)
        text = " ".join(
            f"{term!r} would not be selected without {bases[term]}." for term in terms[:_NAMED_SETS]
        )
        if len(terms) > _NAMED_SETS:
            text += f" The like holds for {listed(terms[_NAMED_SETS:])}."
        which = "the term" if len(terms) == 1 else "those terms"
        remedy = f"Check those rows, or leave {which} out with `exclude`."
        yield Notice("thin-support", f"{text} {remedy}", serious)


def _cancelling_terms(inference: Inference) -> list[str]:
    """Name the selected terms that each move the prediction far more than the target ever moves."""
    regression = inference.estimate.regression
    [fit] = solve_models(Criterion(regression, "bic"), inference.estimate.selected[None])
    columns, slopes = fit.columns[0], fit.estimate[0]
    terms = regression.term_of[columns]
    within_terms = regression.gram.features[np.ix_(columns, columns)] * (terms[:, None] == terms)
    squares = np.bincount(terms, slopes * (within_terms @ slopes), regression.space.terms)
    return list(inference.term_names[squares > _CANCELLING**2 * regression.total])
