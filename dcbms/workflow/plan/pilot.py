"""What a plan learns from the pilot sample: the origin, the knots, and where the scan starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats
from dcbms.errors import DcbmsError
from dcbms.notices import Notice
from dcbms.settings import Settings
from dcbms.stats.block import HUGE, Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.families.expansion import is_supported, is_too_wide
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.stats.screen.far_values import find_bounds
from dcbms.stats.screen.robust_fit import DerivedTerm, Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.stats.sums import Centring
from dcbms.terms.bases import Nonlinear, Numeric, Variable
from dcbms.terms.columns import ColumnReader
from dcbms.terms.curves import FEWEST_VALUES, SPLINE_SIZE, Curve
from dcbms.terms.design import Design, Term
from dcbms.terms.encoding import encode
from dcbms.text import listed
from dcbms.workflow.plan.profile import PoorSampleError, too_few_rows_error

_INFORMATION_A_COLUMN = 4  # a sample with less gives IRLS a worse start than the intercept alone
_LEVEL_SD = 2.0  # of the prior on how far a level or flag moves eta, for the first scan alone
_MOST_ROUNDS = 10  # in which the coefficients and the family's own parameters take turns
_SETTLED_GAIN = 1e-7  # in log likelihood


@dataclass(frozen=True, kw_only=True)
class PilotSample:
    """A profile's sample: first its uniform part, and then the extra rows of rare strata."""

    rows: pa.RecordBatch
    uniform_rows: int
    table_rows: int
    quick: bool  # whether it is from a part of the table

    @property
    def uniform(self) -> pa.RecordBatch:
        return self.rows[: self.uniform_rows]

    def encode(self, design: Design) -> tuple[Pilot, Floats, Bools]:
        """Return the usable rows less their medians, that origin, and which rows they are."""
        encoded = encode(design, [self.rows])
        usable = encoded.usable()
        block = encoded.block if usable.all() else encoded.block.take(usable)
        uniform = np.flatnonzero(usable) < self.uniform_rows
        if len(block) < FEWEST_ROWS or not uniform.any():
            if self.quick:
                raise PoorSampleError
            missing = {name: int(rows.sum()) for name, rows in encoded.missing.items()}
            raise too_few_rows_error(len(block), len(usable), missing)

        count = np.count_nonzero(uniform)  # these rows come first
        middle = (count - 1) // 2
        medians = np.array([np.partition(own[:count], middle)[middle] for own in block.values])
        origin = np.zeros(design.width + 1)  # a level's column keeps an origin of zero
        origin[: len(block.numeric)] = medians[:-1]
        origin[-1] = medians[-1]
        if np.abs(origin).max() >= HUGE:
            name = [*design.scanned_names, design.target.name][np.abs(origin).argmax()]
            raise DcbmsError(
                f"Most values of {name!r} are beyond {HUGE:g}, too large to square. Rescale it."
            )
        block.values[:] -= medians[:, None]
        baselines = np.setdiff1d(np.arange(design.width), design.model_columns)
        derived = np.zeros(design.width, bool)
        for term in design.scanned:
            derived[design.span(term)] = not term.is_main_effect
        pilot = Pilot(
            family=design.family,
            block=block,
            uniform=uniform,
            sampling_weight=self.table_rows / self.uniform_rows,
            fixed=baselines,
            derived=np.flatnonzero(derived),
            filled=tuple(
                design.span(term)
                for term in design.scanned
                if term.is_main_effect and term.width and term.variables[0].missing_indicator
            ),
            optional=tuple(_derived_numeric_terms(design)),
        )
        return pilot, origin, usable


def _derived_numeric_terms(design: Design) -> Iterator[DerivedTerm]:
    """Yield the curves and interactions that have no categorical."""
    columns = np.arange(design.width)
    by_key = {term.key: columns[design.span(term)] for term in design.scanned}
    for term in design.scanned:
        if not term.is_main_effect and not term.categorical:
            parents = [by_key[parent.key] for parent in term.ancestors()]
            yield DerivedTerm(by_key[term.key], np.concatenate(parents))


def fit_curves(
    design: Design, sample: PilotSample, settings: Settings
) -> tuple[Design, list[Notice]]:
    """Add the splines that `curves` asks for, and place the knots of every curve.

    The knots come from the uniform rows that have no feature out of the screen's bounds.
    """
    named = {variable.name for variable in design.variables if variable.nonlinear}
    added = _default_splines(design, settings) if settings.curves else []
    if not named and not added:
        return design, []
    pilot, _, sound = sample.encode(design.without_curves())
    usable = ~pilot.block.too_large()
    if settings.row_screen != "off":
        tame = pilot.take(usable)
        usable[usable] = ~find_bounds(tame).out_of_bounds(tame.block)
    sound[sound] = pilot.uniform & usable
    reader = ColumnReader(sample.rows.filter(sound))

    design = replace(design, scanned=(*design.scanned, *added))
    variables: list[Variable] = []
    for variable in design.variables:
        if not isinstance(variable, Nonlinear):
            variables.append(variable)
            continue
        values = variable.read(reader)
        values = values[np.isfinite(values)]
        if variable.name in named or len(np.unique(values)) >= FEWEST_VALUES:
            curve = variable.curve.fitted_to(values)
            if curve.columns:
                variables.append(replace(variable, curve=curve))

    notices = []
    straight = sorted(named - {variable.name for variable in variables})
    if straight:
        text = f"Left out {listed(straight)}: a curve needs three different values."
        notices.append(Notice("curve-needs-values", text))
    return design.with_variables(variables), notices


def _default_splines(design: Design, settings: Settings) -> list[Term]:
    """Make a spline of each number that has no curve yet, unless that spline is excluded."""
    curved = {variable.base.name for variable in design.variables if variable.nonlinear}
    splines = [
        Nonlinear.of(variable, f"spline({variable.name})", Curve("spline", SPLINE_SIZE))
        for variable in design.variables
        if isinstance(variable, Numeric) and variable.name not in curved
    ]
    return [Term((spline,)) for spline in splines if spline.name not in settings.exclude]


def anchor_close_fit(
    design: Design, block: Block, kept: Bools, origin: Floats, screen: Screen
) -> tuple[Centring, Screen]:
    """Where a rough fit of the `kept` rows explains nearly all of the target, sum what it leaves.

    The screen is returned too, since its intercept is relative to the target's origin.
    """
    rows = block if kept.all() else block.take(kept)
    if not len(rows):
        return Centring(origin, np.zeros(design.width)), screen
    slopes, intercept, residual_sd = screen.predictor.coef, screen.predictor.intercept, screen.scale
    # The screen has no slopes if the rows are too few for a robust fit.
    if not slopes.any() and len(rows) > len(design.model_columns) + FEWEST_ROWS:
        fit = FullFit.of_rows(rows, origin, design.model_columns, intercept=True)
        slopes = fit.predictor.coef
        intercept = fit.predictor.intercept - origin[-1]
        residual_sd = fit.residual_variance**0.5
    centring = Centring.of(origin, rows, slopes, residual_sd)
    if centring.close_fit and np.isnan(screen.common):  # so that what is summed has mean zero
        return centring.shifted(intercept), screen.shifted(intercept)
    return centring, screen


@dataclass(frozen=True, kw_only=True)
class IrlsStart:
    """Where the first scan expands the likelihood."""

    design: Design  # with the family's parameters and the nominal dispersion
    centring: Centring  # whose last origin is the intercept of the model without terms
    predictor: LinearPredictor
    pilot_fit: LinearPredictor | None = None  # of all columns; None if the pilot has too few events


def start_irls(
    design: Design, pilot: Pilot, origin: Floats, screen: Screen, settings: Settings
) -> IrlsStart:
    """Start at the pilot's fit of all columns, or at the intercept if it cannot support that."""
    family, columns = design.family, design.model_columns
    kept = pilot.uniform & ~screen.apply(pilot.block).discarded
    rows = pilot.block.take(kept if kept.any() else ~pilot.block.too_large())
    observations = family.observations(rows, origin[-1])
    intercept = family.null_intercept(observations)
    origin = np.append(origin[:-1], intercept)
    nominal = NominalDispersion.of(family, observations, intercept + observations.offset)
    start = IrlsStart(
        design=replace(design, nominal_dispersion=nominal),
        centring=Centring(origin, np.zeros(design.width)),
        predictor=LinearPredictor(np.zeros(design.width), intercept * settings.intercept),
    )

    predictor, sampled = start.predictor, pilot.sampling_weight > 1
    eta = predictor.eta(rows) + observations.offset
    at_zero_slopes = None
    for _ in range(_MOST_ROUNDS):
        working = family.working_rows(rows, predictor, intercept)
        fit = FullFit.of_rows(working, origin, columns, settings.intercept)
        dispersion = nominal.rough(family, observations, eta)
        few_events = fit.moments.weight / dispersion < _INFORMATION_A_COLUMN * fit.rank
        if is_too_wide(fit, nominal) or (sampled and few_events):
            return start
        likelihood = Likelihood.of(family, fit, predictor, rows, fit, dispersion)
        at_zero_slopes = at_zero_slopes or likelihood
        mode = likelihood.maximise(np.arange(len(columns)), likelihood.start)
        predictor = fit.predictor_of(mode.coefficients)
        eta = predictor.eta(rows) + observations.offset
        start = replace(start, pilot_fit=predictor)
        if not is_supported(mode, fit):
            return start
        refitted = family.fitted_to(observations, eta, _SETTLED_GAIN)
        if refitted is None:
            break
        family = refitted

    if sampled and at_zero_slopes:
        predictor = _shrink_levels(at_zero_slopes, rows, screen) or predictor
        predictor = _with_average_absent_levels(predictor, rows)
    return replace(start, design=replace(start.design, family=family), predictor=predictor)


def _shrink_levels(likelihood: Likelihood, rows: Block, screen: Screen) -> LinearPredictor | None:
    """Fit the pilot with a weak prior on its levels and flags; None if it has none.

    A level that is separated in the pilot may have its events among the other rows. At the pilot's
    own maximum they would seem impossible. The `likelihood` is expanded at slopes of zero.
    """
    mean_squares = np.zeros(rows.starts[-1])
    for column in screen.sparse_columns:
        values = rows.numeric[column]
        mean_squares[column] = values @ values / max(np.count_nonzero(values), 1)
    for start, part in rows.indicator_at.items():
        mean_squares[start : start + part.width] = np.mean(part.times(rows.ones) ** 2)
    fit = likelihood.fit
    if not mean_squares[fit.columns].any():
        return None
    prior = np.diag(np.append(mean_squares[fit.columns], 0) / _LEVEL_SD**2)
    penalised = replace(likelihood, unsampled_information=likelihood.unsampled_information + prior)
    mode = penalised.maximise(np.arange(len(fit.columns)), likelihood.start)
    return fit.predictor_of(mode.coefficients)


def _with_average_absent_levels(predictor: LinearPredictor, sample: Block) -> LinearPredictor:
    """Give the levels that a sample lacks the mean coefficient of the rows of the others."""
    coef = predictor.coef.copy()
    for start, part in sample.indicator_at.items():
        own = coef[start : start + part.width]
        own[np.bincount(part.codes, minlength=part.width) == 0] = own[part.codes].mean()
    return LinearPredictor(coef, predictor.intercept)
