"""dcbms's rows against Spark's own, on tables, sessions and conditions that are drawn at random."""

import os
from collections import Counter

import pytest

from .agreement import compare

SEEDS = int(os.environ.get("AGREEMENT_SEEDS", "100"))
QUICK_SEEDS = 30


def assert_agreement(session, folder, seeds):
    readers = Counter(compare(session, folder, seed) for seed in seeds)
    print(dict(readers))
    assert readers["pyarrow"] >= len(seeds) / 8, "agreement is no reason to leave all to Spark"
    assert readers["pyarrow"] + readers["mapInArrow"] >= len(seeds) * 2 / 3


def test_a_few_seeds(spark, tmp_path):
    assert_agreement(spark, tmp_path, range(QUICK_SEEDS))


@pytest.mark.slow
def test_more_seeds(spark, tmp_path):
    assert_agreement(spark, tmp_path, range(QUICK_SEEDS, SEEDS))


@pytest.mark.slow
def test_over_connect(connect, tmp_path):
    assert_agreement(connect, tmp_path, range(SEEDS, SEEDS + SEEDS // 4))
