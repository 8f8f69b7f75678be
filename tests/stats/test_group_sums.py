import numpy as np
import pandas as pd
import pytest

from dcbms.passes.group_sums import RunningSums, merge_group_sums
from dcbms.stats.block import Block, Indicator


@pytest.mark.parametrize("groups", [1, 7, 1023, 20_000])
def test_running_sums_equal_a_groupby(groups):
    rng = np.random.default_rng(groups)
    names = np.append(0, rng.integers(-(2**63), 2**63 - 1, groups - 1))
    tasks, rows = [RunningSums(6, groups) for _ in range(3)], []
    for batch, size in enumerate([0, 1, 5000, 30_000, 0, 9000, 40]):
        ids, factors = rng.choice(names, size), rng.normal(size=size)
        level = Indicator(3, rng.integers(3, size=size))
        block = Block(rng.normal(size=(4, size)), (level,))
        tasks[batch % 3].add_rows(ids, block, factors)
        dense = np.column_stack([np.ones(size), block.numeric.T, np.eye(3)[level.codes]])
        rows.append(pd.DataFrame(dense * factors[:, None], index=ids))
    total = merge_group_sums([task.total for task in tasks])
    expected = pd.concat(rows).groupby(level=0).sum()
    assert sorted(total.ids) == list(expected.index)
    np.testing.assert_allclose(total.sums, expected.loc[total.ids], atol=1e-9)
