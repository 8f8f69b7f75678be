import numpy as np
import pandas as pd
import pytest

from dcbms.passes import group_sums
from dcbms.passes.group_sums import RunningSums, merge_group_sums
from dcbms.stats.block import Block, Indicator


@pytest.mark.parametrize("widths", [(), (3,), (2, 90)])
@pytest.mark.parametrize("groups", [1, 7, 1023, 20_000, 200_000])
def test_running_sums_equal_a_groupby(groups, widths, monkeypatch):
    monkeypatch.setattr(group_sums, "_DENSE_CELLS", 1000)
    rng = np.random.default_rng(groups)
    names = np.append(0, rng.integers(-(2**63), 2**63 - 1, groups - 1))
    tasks, rows = [RunningSums(2, sum(widths), groups) for _ in range(4)], []
    for batch, size in enumerate([0, 1, 5000, 20_000, 0, 9000, 40, 7000, 0]):
        ids, factors = rng.choice(names, size), rng.normal(size=size)
        parts = [
            Indicator(width, rng.integers(width, size=size), rng.normal(size=size) if at else None)
            for at, width in enumerate(widths)
        ]
        block = Block(rng.normal(size=(4, size)), tuple(parts))
        tasks[batch % 3].add_rows(ids, block, factors)
        levels = [part.times(np.eye(part.width)[part.codes].T) for part in parts]
        dense = np.vstack([np.ones(size), block.numeric, *levels]).T
        rows.append(pd.DataFrame(dense * factors[:, None], index=ids))
    total = merge_group_sums([task.total for task in tasks])
    expected = pd.concat(rows).groupby(level=0).sum()
    assert sorted(total.ids) == list(expected.index)
    total = total.take(np.argsort(total.ids))
    np.testing.assert_allclose(np.c_[total.sums, total.levels.toarray()], expected, atol=1e-9)
    np.testing.assert_allclose(total.products(), expected.T @ expected, atol=1e-7)


def test_a_group_holds_sums_only_for_the_levels_of_its_rows():
    rng, rows = np.random.default_rng(0), 50_000
    block = Block(rng.normal(size=(3, rows)), (Indicator(3000, rng.integers(3000, size=rows)),))
    running = RunningSums(1, 3000, rows)
    running.add_rows(np.arange(rows) // 2, block, np.ones(rows))
    assert running.total.cells <= 2 * rows
