"""Players: the units that get a share and count toward a size. A term and its curves are one."""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.space import ModelSpace


@dataclass(frozen=True)
class Players:
    """Some of a fit's terms, grouped. In `space`, a player takes the place of a term."""

    leaders: Ints  # (players,): the term of each that is not a curve
    members: Bools  # (players, terms)
    columns: Ints  # the model's columns that they have, with each player's together
    space: ModelSpace

    @classmethod
    def of(cls, space: ModelSpace, base_of: Ints, terms: Bools) -> "Players":
        """Group these terms. `base_of` (terms,) is the term that each is a curve of, or itself."""
        leaders = np.unique(base_of[terms])
        members = (base_of == leaders[:, None]) & terms
        player_of = np.searchsorted(leaders, base_of)
        columns = np.flatnonzero(terms[space.term_of])
        columns = columns[np.argsort(player_of[space.term_of[columns]], kind="stable")]
        links = player_of[space.heredity[terms[space.heredity].all(axis=1)]]
        own_space = ModelSpace(
            term_of=player_of[space.term_of[columns]],
            always=members @ space.always,
            heredity=np.unique(links[links[:, 0] != links[:, 1]], axis=0),
            prior="uniform",
            intercept=space.intercept,
            needs_residuals=False,
        )
        return cls(leaders, members, columns, own_space)

    def unforced(self) -> "Players":
        """Return the same players, of which none has to be in a model."""
        return replace(self, space=replace(self.space, always=np.zeros(len(self.leaders), bool)))

    def regression(self, moments: Moments) -> Regression:
        """Make the regression on the players, from moments over the model's columns."""
        return Regression.of(moments.take(self.columns), self.space)
