"""Tables of standard normal features, and statsmodels' fits of them, for the tests of families."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES

LOG = sm.families.links.Log()
PEERS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, var_power=1.5),
}


def normal_table(rows, names="abc", seed=0):
    """Return the table, and the generator to draw its target with."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(rows, len(names))), columns=list(names)), rng


def draw(family, eta, rng):
    """Draw a target from the family for each value of the linear predictor."""
    return FAMILIES[family].simulate(FAMILIES[family].link.inverse(np.asarray(eta, float)), rng)


def limit_samples(monkeypatch, rows):
    """Give the pilot and the scan's sample so few rows that a small table counts as a large one."""
    for limit in "sample_rows", "fewest_sample_rows", "pilot_rows", "fewest_pilot_rows":
        monkeypatch.setattr(LIMITS, limit, rows)


def forced(*terms):
    """The settings that fit just the model with these terms."""
    return {"target": "y", "features": [], "always": terms, "method": "bic"}


def likeliest(table, family, terms, fitting=None, **options):
    design = table[list(terms)].assign(Intercept=1.0).astype(float)
    model = sm.GLM(table["y"].astype(float), design, PEERS[family], **options)
    return model.fit(tol_criterion="params", atol=1e-11, **(fitting or {}))


def assert_as(peer, fit, within=1e-5):
    """The coefficients are the peer's within this many standard errors, and so are those errors."""
    found = fit.coefficients.loc[peer.params.index]
    assert (np.abs(found["mean"] - peer.params) / peer.bse).max() < within
    np.testing.assert_allclose(found["sd"], peer.bse, rtol=within)


def serious(fit):
    return {each["code"] for each in fit.summary["notices"] if each["severity"] == "serious"}
