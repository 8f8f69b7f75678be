"""Independent draws from a fit's posterior, as a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dcbms.arrays import Floats
from dcbms.command_settings import for_predicting
from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS, require_within
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.result.level_effects import LevelEffects
from dcbms.stats.block import LinearPredictor
from dcbms.workflow.inputs.opener import is_spark_frame
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.predictions import open_for_prediction, read_batches


class _Parameters(NamedTuple):
    centred_intercept: Floats  # (draws,)
    slopes: Floats  # (draws, the model's columns)
    sigma: Floats  # (draws,)


def posterior_draws(
    result: FitResult, draws: int, chains: int, data: object, seed: int
) -> pd.DataFrame:
    """Draw the coefficients and sigma, and a prediction for each row of `data` if that is given."""
    whole_numbers = all(isinstance(number, int | np.integer) for number in (draws, chains, seed))
    if not whole_numbers or draws < 1 or chains < 1 or seed < 0:
        raise DcbmsError(
            "`draws` and `chains` must be positive whole numbers, and `seed` not negative."
        )
    posterior, rng = result.posterior, np.random.default_rng(seed)
    _require_room(
        int(draws) * int(chains), len(result.tables["coefficients"]) + 2 - result.settings.intercept
    )
    drawn = _Parameters(*posterior.draw(draws * chains, rng))

    names = result.tables["coefficients"].index.tolist()
    columns = [drawn.slopes]
    intercept = drawn.centred_intercept - drawn.slopes @ posterior.centre
    if result.levels:
        shift = (
            np.sqrt(result.levels.intercept_variance)
            * drawn.sigma
            * rng.standard_normal(len(intercept))
        )
        intercept = intercept + shift
        effects = LevelEffects(result.statistics, result.levels, posterior)
        columns += [
            effects.draw(term, drawn.slopes, shift, rng)
            for term in effects.listed_terms(result.settings.max_levels)
        ]
    if result.settings.intercept:
        columns.insert(0, intercept[:, None])
    if result.family.quadratic:
        columns.append(drawn.sigma[:, None])
        names.append("sigma_" if "sigma" in names else "sigma")
    if data is not None:
        predictions = _draw_predictions(result, data, drawn, rng)
        columns.append(predictions)
        names += [f"prediction[{row}]" for row in range(predictions.shape[1])]
    index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    return pd.DataFrame(np.hstack(columns), index=index, columns=names)


def _require_room(draws: int, columns: int) -> None:
    advice = "They would not fit in memory. Ask for fewer `draws` or `chains`, or fewer rows."
    require_within(draws * columns, LIMITS.draw_cells, "The table of draws", "values", advice)


def _draw_predictions(
    result: FitResult, data: object, drawn: _Parameters, rng: np.random.Generator
) -> Floats:
    """Return (draws, rows), with NaN for a row that cannot be predicted."""
    if is_spark_frame(data):
        raise DcbmsError("Draws are made on the driver. Pass the rows as a pandas or Arrow table.")
    settings = for_predicting(result.settings, {"engine": "local"})
    table, predictor = open_for_prediction(
        Workspace("local"), result, data, settings, coverage=0.95, prefix="drawn "
    )
    drawn_predictors = _as_predictors(result, drawn)

    parts: list[Floats] = [np.empty((len(drawn_predictors), 0))]
    for batch in read_batches(table, predictor.columns or table.schema.names[:1]):
        _require_room(len(drawn_predictors), sum(part.shape[1] for part in parts) + len(batch.data))
        encoded = predictor.encode(batch.data)
        predictor.fill_dispensable_terms(encoded)
        block = encoded.block
        eta, _ = predictor.eta_and_variance(encoded)
        if predictor.levels:
            errors = np.array([each.vector for each in drawn_predictors]) - predictor.mean.vector
            eta_draws = eta + predictor.levels.draw_errors(encoded, errors, rng)
        else:
            eta_draws = np.array([each.eta(block) for each in drawn_predictors])
        null = np.any([np.zeros(len(eta)), *predictor.unpredictable_rows(encoded).values()], axis=0)
        averaged, mean, variance = predictor.predict_averaged(batch.data, encoded, null)
        eta[averaged] = mean
        eta_draws[:, averaged] = rng.normal(mean, np.sqrt(variance), (len(eta_draws), len(mean)))
        held = predictor.held_in_range(eta)
        values = predictor.distribution.draw(
            predictor.plan.observations(block),
            eta=held,
            eta_draws=eta_draws + (held - eta),
            sigma_draws=drawn.sigma,
            rng=rng,
        )
        values[:, null & ~averaged] = np.nan
        parts.append(values)
    predictions = np.hstack(parts)
    unpredicted = int(np.isnan(predictions[0]).sum())
    if unpredicted:
        log.warning(
            "Rows with a missing value or an unseen level, whose draws are null: %d.", unpredicted
        )
    return predictions


def _as_predictors(result: FitResult, drawn: _Parameters) -> list[LinearPredictor]:
    """Turn each draw into a function of a block's rows, which are relative to the scan's origin."""
    columns, origin = result.design.model_columns, result.statistics.plan.centring.origin
    coefs = np.zeros((len(drawn.slopes), result.design.width))
    coefs[:, columns] = drawn.slopes
    intercepts = drawn.centred_intercept + drawn.slopes @ (
        origin[columns] - result.posterior.centre
    )
    return list(map(LinearPredictor, coefs, intercepts))
