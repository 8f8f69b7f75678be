"""Without Spark, predict leaves the columns that it does not use as they were."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from helpers import shops

import dcbms


def test_integers_and_instants_pass_through(tmp_path):
    rows, large = shops(50), [None, *range(2**53 + 1, 2**53 + 50)]
    moments = pa.array(np.arange(50) * 10**9, pa.timestamp("us"))
    unused = {
        "key": pa.array(large),
        "keys": pa.array([[key, None] for key in large]),
        "clock": pa.array(range(50), pa.time64("ns")),
        "at": moments,
        "event": pa.StructArray.from_arrays([moments], ["at"]),
    }
    path = tmp_path / "new.parquet"
    pq.write_table(pa.table({**rows, **unused}), path, use_deprecated_int96_timestamps=True)
    fit = dcbms.fit(rows, target="y")

    frame = fit.predict(path, engine="local")
    assert frame["key"].tolist() == [pd.NA, *large[1:]]
    assert frame["keys"][1].tolist() == [2**53 + 1, None]

    fit.predict(path, output=tmp_path / "out", engine="local")
    found, instants = pq.read_table(tmp_path / "out"), moments.cast(pa.timestamp("us", "UTC"))
    unused |= {"at": instants, "event": pa.StructArray.from_arrays([instants], ["at"])}
    assert found.select(list(unused)) == pa.table(unused)
