"""Notices about shrunken and absorbed terms."""

from collections.abc import Iterator

import numpy as np

from dcbms.arrays import Bools
from dcbms.notices import Notice
from dcbms.result.inference import Inference
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.regression import constant_columns
from dcbms.text import counted, listed

_DECISIVE_SD = 5.0  # in log odds, at which the levels hold nine tenths of the latent variance


def absorbed_columns(inference: Inference) -> Bools:
    """Mark the model's columns that vary, but only between absorbed levels."""
    if not any(term.absorbed for term in inference.design.level_terms):
        return np.zeros(len(inference.design.term_of), bool)
    varying = ~constant_columns(inference.used_moments)[inference.design.model_columns]
    return np.asarray(inference.estimate.regression.constant & varying)


def _about_levels_of_zeros(inference: Inference, levels: LevelFit) -> Iterator[Notice]:
    """Under a log link, each step lowers such a level's effect by 1, however far it has come."""
    expanded_at = inference.statistics.plan.predictor.levels
    effects = levels.effects(inference.statistics.plan.predictor.coef)
    for term in levels.terms:
        if term.absorbed and term.name in expanded_at:
            steps = effects[term.name] - expanded_at[term.name]
            steps -= np.median(steps[term.variance <= np.quantile(term.variance, 0.01)])
            if zeros := np.count_nonzero(
                (np.abs(steps + 1) < 0.25) & (term.rows > 0) & (term.variance > 1)
            ):
                yield Notice(
                    "separation",
                    f"The target is always zero in {counted(int(zeros), 'absorbed level')} of"
                    f" {term.name!r}. Those rows say nothing of the other terms, and such a level"
                    " is predicted as nearly zero. To predict them, name it in `shrink` instead.",
                )


def about_levels(inference: Inference) -> Iterator[Notice]:
    """Say what absorbed levels have taken with them, and if the levels could not be fitted."""
    levels, design = inference.levels, inference.design
    if levels is None:
        return
    absorbed = [term for term in levels.terms if term.absorbed]
    columns = np.array(design.model_names, object)[absorbed_columns(inference)].tolist()
    if columns:
        yield Notice(
            "absorbed-columns",
            f"Left out {listed(columns)}, which the absorbed levels of"
            f" {listed(term.name for term in absorbed)} fix exactly. To estimate such an effect,"
            " name those in `shrink` instead.",
        )
    alone = {term.name: int(np.count_nonzero(term.rows == 1)) for term in absorbed}
    if any(alone.values()):
        which = [f"{counted(rows, 'level')} of {name!r}" for name, rows in alone.items() if rows]
        yield Notice(
            "single-row-levels",
            f"Absorbed levels with one row fit it exactly, so it says nothing of the other terms:"
            f" {', '.join(which)}.",
        )
    yield from _about_levels_of_zeros(inference, levels)
    for term in levels.terms if design.family.bounded else ():
        if not term.centre.any() and term.ratio * levels.dispersion > _DECISIVE_SD**2:
            yield Notice(
                "possible-leak",
                f"{design.target.name!r} hardly ever varies within a level of {term.name!r}, so the"
                " fit knows it from the level, and says little of other terms or of new levels. To"
                f" study those, set cluster_by={term.name!r}, and leave it out of the features.",
                serious=True,
            )
    if inference.settings.combine != "pooled":
        yield Notice(
            "unfitted-levels",
            f"Left out {listed(term.name for term in design.level_terms)}: a term with so many"
            " levels needs combine='pooled'.",
            serious=True,
        )
    if not levels.converged:
        yield Notice(
            "levels-not-converged",
            f"The effects of {listed(levels.names)} did not reach their tolerance, so the other"
            " coefficients and their errors may be off. That happens where few rows link the levels"
            " of one term to another's. Leave one of them out, or shrink one that is absorbed.",
            serious=True,
        )
