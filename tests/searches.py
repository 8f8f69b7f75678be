"""What the tests of the searches over models share."""

import numpy as np

from dcbms.stats.select.chain_states import ChainStates
from dcbms.stats.select.evidence import Conjugate, ConjugatePrior, Criterion, GPrior
from dcbms.stats.select.g_priors import GMixture
from dcbms.stats.select.models import log_scores

EVIDENCE = {
    "g": GPrior,
    "jzs": lambda data: GMixture(data, "jzs"),
    "aic": lambda data: Criterion(data, "aic"),
    "conjugate": lambda data: Conjugate(
        data,
        ConjugatePrior(
            np.linspace(-1, 1, data.moments.columns), np.full(data.moments.columns, 0.7), 2, 3
        ),
    ),
}


def assert_chain_states_keep_their_scores(evidence):
    """Random moves of one and two terms gain what direct solves say, or are refused as they are."""
    rng, space, chains = np.random.default_rng(0), evidence.regression.space, np.arange(3)
    states = ChainStates(evidence, np.tile(space.always, (3, 1)))
    for _ in range(40):
        moves = np.array([rng.choice(space.terms, 2, replace=False) for _ in chains])
        moves[rng.random(3) < 0.5, 1] = states.no_term
        models, narrow = states.models_after(chains, moves), states.is_narrow(moves)
        expected = np.where(space.allows(models), log_scores(evidence, models), -np.inf)
        gains = states.gains_to(chains, models)
        np.testing.assert_allclose(states.scores + gains, expected, atol=1e-7)
        by_formula = states.narrow_gains(chains[narrow], moves[narrow])
        np.testing.assert_allclose(by_formula, gains[narrow], atol=1e-7)
        allowed = np.isfinite(gains)
        take_narrow, take_wide = allowed & narrow, allowed & ~narrow
        if take_narrow.any():
            states.take_narrow(chains[take_narrow], moves[take_narrow])
        if take_wide.any():
            states.go_to(chains[take_wide], models[take_wide])
        np.testing.assert_allclose(states.scores[allowed], expected[allowed], atol=1e-7)
