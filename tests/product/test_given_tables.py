import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from helpers import assert_same_fit, shops

import dcbms
from dcbms.io import memory
from dcbms.limits import LIMITS

TABLE = shops(400).sort_values("city", ignore_index=True)[["price", "noise", "open", "y", "city"]]


def test_a_dict_of_columns_is_a_table():
    columns = {
        "price": TABLE["price"].to_numpy(),
        "noise": TABLE["noise"],
        "open": TABLE["open"].tolist(),
        "y": pa.array(TABLE["y"]),
        "city": pa.chunked_array([TABLE["city"].tolist()]),
    }
    fit = dcbms.fit(columns, target="y")
    assert_same_fit(fit, dcbms.fit(TABLE, target="y"))
    pd.testing.assert_series_equal(fit.predict(columns)["upper"], fit.predict(TABLE)["upper"])
    with pytest.raises(dcbms.DcbmsError, match="'x' has 2, 'y' has 1"):
        dcbms.fit({"x": [1, 2], "y": [1]}, target="y")
    with pytest.raises(dcbms.DcbmsError, match="'price' must be a list or an array, not float"):
        fit.predict({"price": 1.0, "open": [True, False]})


def test_a_dataset_is_read_file_by_file(tmp_path, monkeypatch):
    TABLE.to_parquet(tmp_path / "table", partition_cols=["city"], index=False)
    dataset, clean = (
        ds.dataset(tmp_path / "table", partitioning="hive"),
        dcbms.fit(TABLE, target="y"),
    )
    expected = clean.predict(TABLE)["upper"]
    np.testing.assert_allclose(clean.predict(dataset)["upper"], expected)
    assert (
        dcbms.fit(dataset.filter(ds.field("open")), target="y").rows["read"] == TABLE["open"].sum()
    )

    monkeypatch.setattr(memory, "load_dataset", None)
    assert_same_fit(dcbms.fit(dataset, target="y"), clean)
    clean.predict(dataset, output=tmp_path / "out")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out")["upper"], expected)
    source = memory.memory_source(dataset)
    [batch] = pickle.loads(pickle.dumps(source.pieces[-1])).read(source.schema)
    assert batch.data["y"].to_pylist() == TABLE["y"][batch.positions].tolist()


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
def test_a_piece_is_pickled_with_its_own_rows_only(convert, monkeypatch):
    monkeypatch.setattr(LIMITS, "memory_piece_rows", 1000)
    rows = shops(10_000)
    source = memory.memory_source(convert(rows))
    sent = pickle.dumps(source.pieces[3])
    assert len(sent) < 0.15 * pa.table(rows).nbytes
    [batch] = pickle.loads(sent).read(source.schema)
    assert batch.positions.tolist() == list(range(3000, 4000))
    assert batch.data.to_pydict() == rows[3000:4000].to_dict("list")
