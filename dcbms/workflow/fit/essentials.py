"""What the smaller models add to an inference: the model of `smallest`, and any leak."""

from dataclasses import dataclass, field

import numpy as np

from dcbms.analysis.submodels import Submodels
from dcbms.arrays import Bools
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.posterior import Selection

_GIVES_AWAY = 0.6  # of the deviance, which for a normal feature is an AUC of about 0.95


@dataclass(frozen=True)
class Essentials:
    """Judges the models that an inference arrives at, in the subsets that are not `far`."""

    statistics: Statistics
    diagnostics: Diagnostics
    settings: Settings
    far: Bools
    _smallest: dict[bytes, Bools] = field(default_factory=dict)

    def _submodels(self, model: Bools, *, enumerated: bool) -> Submodels:
        return Submodels(
            statistics=self.statistics,
            diagnostics=self.diagnostics,
            settings=self.settings,
            far=self.far,
            reference=model,
            enumerated=enumerated,
        )

    def reduce(self, model: Bools, selection: Selection) -> Bools:
        """Return the essential terms of a model that this selection gave."""
        if model.any() and model.tobytes() not in self._smallest:
            submodels = self._submodels(model, enumerated=selection.search == "enumeration")
            self._smallest[model.tobytes()] = submodels.essential()
        return self._smallest.get(model.tobytes(), model)

    def find_leaks(self, selected: Bools) -> dict[str, float]:
        """Find the selected terms that alone explain most of a yes-or-no target, and how much."""
        design = self.statistics.plan.design
        notices = (*self.diagnostics.notices, *self.statistics.notices)
        zeros_and_ones = any(notice.code == "binary-target" for notice in notices)
        terms = np.flatnonzero(selected & [term.is_main_effect for term in design.terms])
        if not len(terms) or (design.event is None and not zeros_and_ones):
            return {}
        submodels = self._submodels(selected, enumerated=False)
        alone = submodels.explained_by(submodels.base_of == terms[:, None])
        return {
            design.terms[term].name: float(share)
            for term, share in zip(terms, alone, strict=True)
            if share > _GIVES_AWAY
        }
