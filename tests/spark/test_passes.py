"""A pass that no engine has heard of runs on each of them, with every reader."""

import sys

import numpy as np
import pytest
from helpers import shops, write_parts
from pyspark import cloudpickle

from dcbms.passes.base import Pass
from dcbms.settings import Settings
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # executors cannot import tests


class MeanPriceByOpen(Pass):
    columns, keys = ("open", "price"), 3

    def emit(self, task, items):
        for batch in items:
            is_open, price = (np.asarray(batch.data[name]) for name in self.columns)
            for key in 0, 1:
                yield key, np.array([price[is_open == key].sum(), (is_open == key).sum()])

    def merge(self, first, second):
        return first + second

    def finish(self, key, merged):
        return None if merged is None else merged[0] / merged[1]


@pytest.mark.parametrize("light", [False, True])
@pytest.mark.parametrize(
    ("kind", "reader"),
    [
        *((k, r) for k in ("local", "spark") for r in ("pyarrow", "csv", "memory")),
        *(("connect", r) for r in ("pyarrow", "memory", "mapInArrow")),
        ("spark", "mapInArrow"),
    ],
)
def test_a_new_pass(request, tmp_path, kind, reader, light):
    session = request.getfixturevalue("connect" if kind == "connect" else "spark")
    engine = "local" if kind == "local" else "spark"
    rows, data = shops(), write_parts(shops(), tmp_path / "table")
    rows.to_csv(tmp_path / "table.csv", index=False)
    if reader == "mapInArrow":
        data = session.read.parquet(data)
    data = {"csv": tmp_path / "table.csv", "memory": rows}.get(reader, data)
    settings = Settings(
        target="y", engine=engine, reader="spark" if reader == "mapInArrow" else "auto"
    )
    table = Opener(Workspace(engine), settings).open(data)
    assert (table.engine.name, table.reader) == (engine, reader)
    job = type("Job", (MeanPriceByOpen,), {"light": light})()
    assert table.run(job) == pytest.approx([*rows.groupby("open")["price"].mean(), None])
