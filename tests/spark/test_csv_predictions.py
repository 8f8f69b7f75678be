import os

import pandas as pd
import pytest
from helpers import shops

import dcbms


@pytest.mark.slow
def test_spark_writes_one_csv_file(spark, tmp_path):
    table = shops(300).assign(note="=1+1")
    table.to_csv(tmp_path / "in.csv", index=False, encoding="cp1252")
    fit = dcbms.fit(table, target="y", engine="local")
    expected = fit.predict(table, engine="local").assign(note="'=1+1")
    for data in tmp_path / "in.csv", table, spark.createDataFrame(table):
        assert fit.predict(data, output=tmp_path / "out.csv", overwrite=True)["rows"] == 300
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / "out.csv"), expected, check_dtype=False
        )
    assert sorted(os.listdir(tmp_path)) == ["in.csv", "out.csv"]

    frame = spark.read.csv(str(tmp_path / "in.csv"), header=True)
    with pytest.raises(dcbms.DcbmsError, match="would replace the input"):
        fit.predict(frame, output=tmp_path / "in.csv", overwrite=True)


def test_quotes_that_spark_wrote_are_read(spark, tmp_path):
    names = ['12" pizza, large', '"a", b\\', "C:\\data", "plain"]
    table = shops(40).assign(name=names * 10)
    spark.createDataFrame(table).coalesce(1).write.csv(str(tmp_path / "t"), header=True)
    fit = dcbms.fit(shops(300), target="y", engine="local")
    assert fit.predict(tmp_path / "t", engine="local")["name"].tolist() == names * 10
