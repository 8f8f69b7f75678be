"""Tables of users and items, and the dense formulas of a mixed model to compare with."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

CLASSICAL = {"subsets": 1, "row_screen": "off"}


def purchases(rows=6000, users=900, items=40, seed=0, spreads=(0.7, 0.5)):
    """y = x + a user's effect + an item's + N(0, 1). `fame` is a useless trait of an item."""
    rng = np.random.default_rng(seed)
    user, item = ((count * rng.random(rows) ** 2).astype(int) for count in (users, items))
    of_users, of_items = spreads[0] * rng.normal(size=users), spreads[1] * rng.normal(size=items)
    table = pd.DataFrame({"user_id": user, "item_id": item, "x": rng.normal(size=rows)})
    table["fame"] = rng.normal(size=items)[item]
    table["y"] = table["x"] + of_users[user] + of_items[item] + rng.normal(size=rows)
    return table


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


class MixedModel:
    """Restricted maximum likelihood with the covariance of all rows written out."""

    def __init__(self, fixed, random, target, weights=None):
        self.fixed, self.random, self.target = np.column_stack(fixed), random, np.asarray(target)
        self.noise = np.diag(1 / np.asarray(np.ones(len(target)) if weights is None else weights))
        best = minimize(self.deviance, np.zeros(len(random)), method="Nelder-Mead", tol=1e-7)
        self.ratios, self.least_deviance = np.exp(best.x), best.fun
        self.deviance(best.x)

    def deviance(self, log_ratios):
        parts = zip(np.exp(log_ratios), self.random, strict=True)
        covariance = self.noise + sum(ratio * own @ own.T for ratio, own in parts)
        precision = np.linalg.inv(covariance)
        gram = self.fixed.T @ precision @ self.fixed
        self.slopes = np.linalg.solve(gram, self.fixed.T @ precision @ self.target)
        residuals, df = self.target - self.fixed @ self.slopes, -np.diff(self.fixed.shape)[0]
        self.variance = residuals @ precision @ residuals / df
        self.errors = np.sqrt(self.variance * np.diag(np.linalg.inv(gram)))
        determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
        return determinants + df * np.log(self.variance)

    def henderson(self):
        """The mean and the covariance of the slopes and then every effect."""
        columns, sizes = (
            np.column_stack([self.fixed, *self.random]),
            [z.shape[1] for z in self.random],
        )
        prior = np.append(np.zeros(self.fixed.shape[1]), np.repeat(1 / self.ratios, sizes))
        weighted = columns.T / np.diag(self.noise)
        inverse = np.linalg.inv(weighted @ columns + np.diag(prior))
        return inverse @ weighted @ self.target, self.variance * inverse
