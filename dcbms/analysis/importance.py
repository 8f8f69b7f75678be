"""What matters in a finished fit. Each part is worked out when it is first wanted."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcbms.analysis.submodels import Submodels
from dcbms.arrays import Bools, Floats
from dcbms.result.fit_result import FitResult
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.posterior import Selection
from dcbms.stats.select.alternatives import Alternatives, find_alternatives


class Importance:
    """The shares, the path, the essential terms and the alternatives of one fit."""

    def __init__(self, result: FitResult) -> None:
        self._tables, self._summary = result.tables, result.summary
        self.names = np.array([term.name for term in result.design.terms], object)
        self._places = {name: place for place, name in enumerate(self.names)}
        self.selected = self._mark(result.summary["selected"])
        far = result.tables["subsets"]["rejected"].to_numpy()
        if result.settings.combine != "pooled":  # a median rejects none, but outweighs these
            far = result.tables["subsets"]["distance"].to_numpy() > FAR
        self.submodels = Submodels(
            statistics=result.statistics,
            diagnostics=result.diagnostics,
            settings=result.settings,
            far=far,
            reference=self._mark(result.summary.get("reduced_from") or result.summary["selected"]),
            enumerated=result.summary["search"] == "enumeration",
        )

    @staticmethod
    def of(result: FitResult) -> "Importance":
        """Return that of this fit, with all that has been worked out for it so far."""
        return result.cached(Importance)

    def _mark(self, names: Iterable[str]) -> Bools:
        model = np.zeros(len(self.names), bool)
        model[[self._places[name] for name in names]] = True
        return model

    @cached_property
    def shares(self) -> Floats:
        """Each term's share of the deviance (terms,), which is zero unless it is selected."""
        return self.submodels.shares(self.selected)

    @cached_property
    def essential(self) -> Bools:
        """The terms of the smallest model that is good enough: (terms,)."""
        if self.submodels.settings.method == "smallest" or not self.selected.any():
            return self.selected
        return self.submodels.essential()

    @cached_property
    def curved(self) -> Bools:
        """The selected terms that are curves, or that have one: (terms,)."""
        base_of = self.submodels.base_of
        members = np.bincount(base_of[self.selected], minlength=len(base_of))
        return np.asarray(self.selected & (members[base_of] > 1))

    @cached_property
    def explained(self) -> tuple[float, float]:
        """The R-squared of the essential terms, and that of all which the rows support."""
        submodels = self.submodels
        essential, whole = submodels.explained_by(np.array([self.essential, submodels.reference]))
        return float(essential), float(whole)

    def by_share(self, model: Bools) -> list[int]:
        """List the places of a model's terms: the largest share first, a curve after its base."""
        base_of, places = self.submodels.base_of, np.flatnonzero(model)
        return sorted(places, key=lambda i: (-self.shares[base_of[i]], base_of[i], base_of[i] != i))

    def leaders(self, model: Bools) -> list[int]:
        """List them without the curves."""
        return [i for i in self.by_share(model) if self.submodels.base_of[i] == i]

    def essential_names(self) -> list[str]:
        """List the essential terms in order of their shares."""
        return [self.names[place] for place in self.by_share(self.essential)]

    def terms_table(self) -> pd.DataFrame:
        """Add the shares to the fit's table of terms."""
        return self._tables["terms"].assign(importance=self.shares)

    @cached_property
    def _on_the_path(self) -> Submodels:
        """The path is over all candidates, unless that would lead past the essential terms.

        A model that is as good as those with a term that is not selected owes that to chance, as
        far as the fit can tell. The path is then over the selected terms, but in a classical fit.
        """
        own = self.submodels
        if not own.reference.any():
            return own
        wider = replace(own, with_rivals=True)
        if own.settings.classical or (wider.essential() == own.essential()).all():
            return wider
        return own

    @cached_property
    def path_table(self) -> pd.DataFrame:
        """A row for each size, with the best model's terms and its accuracy."""
        submodels, path = self._on_the_path, self._on_the_path.path
        columns = {
            "terms": [
                self.names[model].tolist() for model in path.models @ submodels.players.members
            ],
            "r_squared": submodels.r_squared(path.deviances),
            "rmse": submodels.rmse(path.deviances),
            "held_out_rmse": np.nan,
        }
        if self._summary["held_out"] and not submodels.has_levels:
            columns["held_out_rmse"] = submodels.rmse(submodels.held_out_deviances())
        return pd.DataFrame(columns, index=pd.Index(path.sizes, name="size"))

    @cached_property
    def alternatives(self) -> list[Alternatives]:
        """The sets of terms of which one matters."""
        listed, submodels = self._tables["models"], self.submodels
        levels = submodels.diagnostics.levels  # the sets are given its terms
        models = np.zeros((len(listed), len(self.names)), bool)
        places = [self._places[name] for names in listed["terms"] for name in names]
        models[np.repeat(np.arange(len(listed)), listed["size"]), places] = True
        selection = Selection(
            search=self._summary["search"],
            inclusion=self._tables["terms"]["inclusion_probability"].to_numpy(),
            models=models,
            probability=listed["probability"].to_numpy() / (levels.probability if levels else 1),
        )
        moments = submodels.searched_moments.take(submodels.design.model_columns)
        space = replace(submodels.space, term_of=submodels.design.term_of)
        return find_alternatives(selection, moments, space)

    def alternatives_table(self) -> pd.DataFrame:
        """Make a row for each of those sets."""
        sets = self.alternatives
        columns = {
            "terms": np.fromiter((self.names[each.terms].tolist() for each in sets), object),
            "probability": np.array([each.probability for each in sets]),
            "least_correlation": np.array([each.least_correlation for each in sets]),
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(sets) + 1, name="set"))
