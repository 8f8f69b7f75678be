"""What the tasks of a wide scan send, worked out from its plan alone."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import dcbms
from dcbms.engine.base import PieceTable
from dcbms.io.source import Source
from dcbms.passes.plan import ScanPlan
from dcbms.passes.profile import ColumnProfile
from dcbms.passes.scan import ScanPass
from dcbms.settings import Settings
from dcbms.stats.sums import Centring
from dcbms.workflow.plan.features import choose_candidates
from dcbms.workflow.plan.subsets import make_partitioner


@pytest.mark.parametrize("rows", [200_000, 50_000_000])
@pytest.mark.parametrize("features", [300, 1000, 4000])
def test_the_default_shuffle_is_a_small_part_of_the_table(features, rows):
    schema = pa.schema((name, pa.float64()) for name in ["y", *(f"x{i}" for i in range(features))])
    pieces = [SimpleNamespace(size=4000)] * (rows // 4000)
    table = PieceTable(Source("pyarrow", schema, pieces, rows), SimpleNamespace(cores=400))
    settings = Settings(target="y")
    design = choose_candidates(table, settings).design
    partitioner = make_partitioner(design, ColumnProfile(), rows, None, settings)
    centring = Centring(np.zeros(features + 1), np.zeros(features))
    plan = ScanPlan(
        design=design,
        partitioner=partitioner,
        screen=None,
        centring=centring,
        target_origin=0,
        predictor=None,
    )
    job = ScanPass(plan, None)
    sent = len(table.tasks(job.columns, job.task_rows)) * partitioner.subsets * features**2
    assert not job.bulky
    assert partitioner.subsets >= 5
    assert sent <= (0.05 if rows > 10**6 else 0.1) * rows * features


@pytest.mark.parametrize(("rows", "cores"), [(10**7, 2), (3 * 10**7, 4)])
def test_a_table_of_many_levels_is_scanned_in_whole_waves_of_the_cores(rows, cores):
    rng = np.random.default_rng(0)
    small = {name: rng.normal(size=6000) for name in ["y", *(f"x{i}" for i in range(10))]}
    small |= {name: rng.integers(100, size=6000).astype(str) for name in "abc"}
    small = pa.table(small)
    job = ScanPass(dcbms.fit(small, target="y", subsets=50)._record.statistics.plan, None)
    pieces = [SimpleNamespace(size=4000)] * (rows // 4000)
    table = PieceTable(Source("pyarrow", small.schema, pieces, rows), SimpleNamespace(cores=cores))
    waves, left_over = divmod(len(table.tasks(job.columns, job.task_rows)), cores)
    assert waves >= 1
    assert left_over == 0
