"""A default fit does no harm to clean tables, whatever their traits."""

import pytest
from generator import generate, harms

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported with var_weights")


def harmed(seeds, sizes, folder):
    found = {}
    for seed in seeds:
        case, route = generate(seed, sizes)
        (own := folder / str(seed)).mkdir()
        if faults := list(harms(case, route(case, own))):
            found[seed] = [*case.words, *faults]
    return found


@pytest.mark.parametrize("first", [0, 15])
def test_small_tables_come_to_no_harm(first, tmp_path):
    assert harmed(range(first, first + 15), [600, 2500], tmp_path) == {}


@pytest.mark.slow
@pytest.mark.parametrize("first", [1000, 2000])
def test_hardly_any_table_comes_to_harm(first, tmp_path):
    """By chance, a true warning or a lost far row comes in about one table in a hundred."""
    found = harmed(range(first, first + 100), [600, 600, 2500, 2500, 12_000, 70_000], tmp_path)
    assert len(found) <= 2, found
