"""The screen of a pandas table, without the rest of a fit."""

import numpy as np
import pandas as pd

from dcbms.stats.block import Block, Indicator
from dcbms.stats.families.gaussian import Gaussian
from dcbms.stats.screen.pilot import make_screen
from dcbms.stats.screen.robust_fit import Pilot


def pilot_of(table, target="y", unseen=1.0):
    """All rows of a table without gaps. Its columns of text are categoricals."""
    features = table.drop(columns=target)
    numeric = features.select_dtypes(["number", "bool"])
    block = Block.allocate(numeric.shape[1], len(table))
    block.numeric[:], block.target[:] = numeric.to_numpy(float).T, table[target]
    block.values[:] -= np.quantile(block.values, 0.5, axis=1, method="lower")[:, None]
    codes = [pd.factorize(features[name])[0] for name in features if name not in numeric]
    block = Block(block.dense, tuple(Indicator(each.max() + 1, each) for each in codes))
    return Pilot(
        family=Gaussian(),
        block=block,
        uniform=np.ones(len(table), bool),
        sampling_weight=unseen,
        fixed=np.array(block.starts[:-1], int),
    )


def screened(table, target="y", unseen=1.0):
    """Which rows the table's own screen discards."""
    pilot = pilot_of(table, target, unseen)
    return make_screen(pilot).apply(pilot.block).discarded


def with_gaps_flagged(table):
    """Numbers with gaps are filled by their median and flagged, and text gets a level for gaps."""
    columns = {}
    for name, values in table.items():
        numeric = pd.api.types.is_numeric_dtype(values)
        columns[name] = values.fillna(values.quantile(0.5, "lower") if numeric else "(gap)")
        if numeric and values.isna().any():
            columns[f"{name} is missing"] = values.isna()
    return pd.DataFrame(columns)
