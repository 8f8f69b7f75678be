"""Rows fall into the same subsets, in the same order, however they are cut into batches."""

import numpy as np
import pyarrow as pa
import pytest

from dcbms.io.source import Batch
from dcbms.passes.partition import Partitioner


def batch(positions):
    return Batch(pa.record_batch({"x": positions}), "a.parquet", positions)


@pytest.mark.parametrize("subsets", [1, 2, 7, 50, 300])
def test_rows_are_arranged_as_if_each_were_assigned_alone(subsets):
    rng, partitioner = np.random.default_rng(subsets), Partitioner(subsets, seed=3)
    for rows in 1, 2, subsets, 2 * subsets + 1, 400:
        whole = np.arange(rows) + rng.choice([0, subsets, rng.integers(10**10)])
        for positions in whole, whole[::3], whole[::40], rng.permutation(whole):
            alone = np.concatenate(
                [partitioner.assign(batch(one))[0] for one in positions[:, None]]
            )
            order, ends, _ = partitioner.arrange([batch(positions)])
            assert order.tolist() == np.argsort(alone, kind="stable").tolist()
            assert ends.tolist() == np.bincount(alone, minlength=subsets).cumsum().tolist()
