import numpy as np
import pytest

from dcbms.passes.reservoir import Reservoir


@pytest.mark.parametrize("seed", range(10))
def test_the_sample_is_the_lowest_keys_however_the_rows_are_divided(seed):
    rng = np.random.default_rng(seed)
    keys, size = rng.random(rng.integers(1, 500)), int(rng.integers(1, 60))
    whole = Reservoir(size, np.concatenate)
    for task in np.array_split(rng.permutation(len(keys)), rng.integers(1, 6)):
        own = Reservoir(size, np.concatenate)
        for batch in np.array_split(task, rng.integers(1, 9)):
            offered = batch[keys[batch] <= own.threshold]
            own.add(offered, keys[offered])
            if rng.random() < 0.5:
                own.thin()
        whole.absorb(own)
    whole.thin()
    assert whole.sample.tolist() == np.argsort(keys)[:size].tolist()


def test_rows_that_are_also_kept_follow_the_uniform_ones():
    reservoir = Reservoir(2, np.concatenate)
    reservoir.add(np.arange(5), np.array([0.9, 0.1, 0.5, 0.3, 0.7]))
    reservoir.thin(also_keep=lambda rows, _: rows % 4 == 0)
    assert (reservoir.sample.tolist(), reservoir.threshold) == ([1, 3, 4, 0], 0.3)
