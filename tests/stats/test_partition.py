"""Rows fall into the same subsets, in the same order, however they are cut into batches."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest

from dcbms.io.source import Batch
from dcbms.passes.partition import Partitioner


def batch(positions):
    return Batch(pa.record_batch({"x": positions}), "a.parquet", positions)


@pytest.mark.parametrize("run_length", [1, 4])
@pytest.mark.parametrize("subsets", [1, 2, 7, 50, 300])
def test_rows_are_arranged_as_if_each_were_assigned_alone(subsets, run_length):
    rng, partitioner = (
        np.random.default_rng(subsets),
        Partitioner(subsets, 3, run_length=run_length),
    )
    for rows in 1, 2, subsets, 2 * subsets + 1, 400:
        whole = np.arange(rows) + rng.choice([0, subsets, rng.integers(10**10)])
        for positions in whole, whole[::3], whole[::40], rng.permutation(whole):
            alone = np.concatenate(
                [partitioner.assign(batch(one))[0] for one in positions[:, None]]
            )
            order, ends, _ = partitioner.arrange([batch(positions)])
            assert order.places.tolist() == np.argsort(alone, kind="stable").tolist()
            assert ends.tolist() == np.bincount(alone, minlength=subsets).cumsum().tolist()


def test_a_batch_may_begin_and_end_anywhere_in_a_run():
    partitioner = Partitioner(3, seed=0, run_length=4)
    subsets, _ = partitioner.assign(batch(np.arange(40)))
    for start, end in combinations(range(41), 2):
        order, ends, _ = partitioner.arrange([batch(np.arange(start, end))])
        assert order.places.tolist() == np.argsort(subsets[start:end], kind="stable").tolist()
        assert ends.tolist() == np.bincount(subsets[start:end], minlength=3).cumsum().tolist()


@pytest.mark.parametrize("run_length", [1, 4])
def test_every_stretch_of_a_sorted_table_is_shared_evenly_and_no_period_lines_up(run_length):
    positions = np.arange(200_000)
    subsets, _ = Partitioner(10, seed=1, run_length=run_length).assign(batch(positions))
    for stretch in subsets[:1000], subsets[77_777:79_000], subsets[-333:]:
        assert np.ptp(np.bincount(stretch, minlength=10)) <= 2 * run_length
    for period in 2, 4, 10, 40:
        shares = np.bincount(subsets[positions % period == 0]) * period / len(positions)
        np.testing.assert_allclose(shares, 0.1, atol=0.015)
