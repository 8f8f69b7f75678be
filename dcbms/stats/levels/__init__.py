"""Categoricals whose levels have no columns in a model: shrunken and absorbed terms.

With Z the indicators of their levels, the model is y = X beta + Z u + noise. A shrunken term's
effects have the prior N(0, theta * sigma^2), and an absorbed term's have none. `sums` holds what
the rows say, `equations` solves for u, `reml` finds each theta and decides which terms belong, and
`fit` takes u out of the moments, so that the search over the other terms runs as it always does.
"""
