"""Posterior draws as a table."""

import numpy as np
import pandas as pd

from dcbms.arrays import Floats
from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.settings import for_predicting
from dcbms.stats.predictive import MeanLaw
from dcbms.workflow.inputs.opener import is_spark_frame
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.predictions import open_for_prediction, read_batches


def posterior_draws(
    record: FitResult, each: int, chains: int, data: object, seed: int
) -> pd.DataFrame:
    """Draws of the coefficients and sigma, and of the target in each row of `data` if given."""
    if (
        not all(isinstance(n, int | np.integer) for n in (each, chains, seed))
        or min(each, chains, seed + 1) < 1
    ):
        raise DcbmsError(
            "`draws` and `chains` must be positive whole numbers, and `seed` not negative."
        )
    posterior, count, rng = record.posterior, each * chains, np.random.default_rng(seed)
    _require_room(count, len(posterior.centre))
    offset, slopes, sigma = posterior.draw(count, rng)
    intercept = offset - slopes @ posterior.centre
    names = record.tables["coefficients"].index.tolist()
    values = [intercept[:, None]] * record.settings.intercept + [slopes]
    if record.statistics.plan.design.family is None:
        values.append(sigma[:, None])
        names.append("sigma" + "_" * ("sigma" in names))
    if data is not None:
        values.append(_predictions(record, data, (offset, slopes, sigma), rng))
        names += [f"prediction[{row}]" for row in range(values[-1].shape[1])]
    index = pd.MultiIndex.from_product([range(chains), range(each)], names=["chain", "draw"])
    return pd.DataFrame(np.hstack(values), index=index, columns=names)


def _require_room(count: int, columns: int) -> None:
    if count * columns > LIMITS.draw_cells:
        raise DcbmsError(
            f"{count:,} draws of {columns:,} values would not fit in memory. Ask for fewer of"
            " either."
        )


def _predictions(
    record: FitResult, data: object, drawn: tuple[Floats, Floats, Floats], rng: np.random.Generator
) -> Floats:
    if is_spark_frame(data):
        raise DcbmsError("Draws are made on the driver. Pass the rows as a pandas or Arrow table.")
    offset, slopes, sigma = drawn
    plan, settings = record.statistics.plan, for_predicting(record.settings, {"engine": "local"})
    table, predictor = open_for_prediction(
        Workspace("local"), record, data, settings, 0.95, "drawn "
    )
    columns = plan.design.model_columns
    scanned = np.zeros((len(offset), len(plan.design.scanned_names)))
    scanned[:, columns] = slopes
    at_origin = offset + slopes @ (plan.centring.origin[columns] - record.posterior.centre)
    parts = [np.empty((len(offset), 0))]
    for batch in read_batches(table, predictor.columns or table.schema.names[:1]):
        _require_room(len(offset), sum(part.shape[1] for part in parts) + len(batch.data))
        encoded = predictor.encode(batch.data)
        causes, block = predictor.make_usable(encoded), encoded.block
        means = at_origin[:, None] + np.array([block.dot(row) for row in scanned])
        mean = block.dot(predictor.line[:-1]) + predictor.line[-1]
        if isinstance(law := predictor.law, MeanLaw):
            values = law.family.mean(means + law.family.observations(block).shift)
        else:
            values = law.draws(mean, means, sigma, predictor.noise_weights(encoded), rng)
        parts.append(np.where(np.any(list(causes.values()), axis=0), np.nan, values))
    result = np.hstack(parts)
    if blank := int(np.isnan(result[0]).sum()):
        log.warning(
            "Rows with a missing value or an unseen level, whose draws are null: %d.", blank
        )
    return result
