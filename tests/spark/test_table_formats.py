"""Delta and Iceberg tables on Spark, which has neither format's package here."""

from datetime import UTC, datetime, timedelta

import lake
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from lake import CLASSICAL, assert_fit_of, sales

import dcbms


@pytest.mark.slow
def test_delta_with_a_deletion_vector_and_pruned_partitions(spark, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, sales(900), partition_by=["city"])
    adds = {add["partitionValues"]["city"]: add for add in lake.delta_actions(tmp_path, "add")}
    lake.delete_by_vector(tmp_path, adds["Zug"], range(40))
    rows = pa.table(deltalake.DeltaTable(tmp_path).scan()).to_pandas()
    fit = dcbms.fit(tmp_path, **CLASSICAL)
    assert_fit_of(fit, rows)
    found = dict(fit.predict(tmp_path).select("y", "prediction").collect())
    assert [found.pop(y) for y in rows["y"]] == pytest.approx(list(fit.predict(rows)["prediction"]))
    assert not found

    (tmp_path / adds["Bern"]["path"]).unlink()  # so that only a pruned read can succeed
    fit = dcbms.fit(tmp_path, **CLASSICAL, where="price > 8 AND city != 'Bern'")
    assert_fit_of(fit, rows.query("price > 8 and city != 'Bern'"))
    with pytest.raises(dcbms.DcbmsError, match="no partition meets"):
        dcbms.fit(tmp_path, target="y", where="city = 'Basel'")


@pytest.mark.slow
def test_icebergs_days_are_pruned_in_the_sessions_time_zone(spark, tmp_path):
    transforms = pytest.importorskip("pyiceberg.transforms")
    start = datetime(2026, 1, 1, tzinfo=UTC)
    rows = sales(400).append_column("at", [[start + timedelta(minutes=18 * i) for i in range(400)]])
    table = lake.iceberg_table(tmp_path, rows.schema)
    table.append(rows.take(list(range(0, 400, 2))))  # before the table had partitions
    with table.update_spec() as spec:
        spec.add_field("at", transforms.DayTransform())
    days = [tmp_path / f"day-{day + 1}.parquet" for day in range(5)]
    for day, path in enumerate(days):
        pq.write_table(rows.take(list(range(80 * day + 1, 80 * day + 80, 2))), path)
    table.add_files(list(map(str, days)))
    for path in days[0], days[4]:  # so that only a pruned read can succeed
        path.unlink()
    where = "at >= '2026-01-03' AND at BETWEEN DATE '2025-01-01' AND '2026-01-05 12:00:00'"
    fit = dcbms.fit(table.metadata_location, **CLASSICAL, where=where)
    hours = pc.divide(pc.minutes_between(start, rows["at"]), 60.0).to_numpy() + 13  # in Auckland
    assert_fit_of(fit, rows.filter((hours >= 48) & (hours <= 108)))


@pytest.mark.slow
def test_delta_on_an_object_store(spark, mock_s3):
    deltalake = pytest.importorskip("deltalake")
    mock_s3.create_bucket(Bucket="lake")
    options = {"storage_options": {"AWS_ALLOW_HTTP": "true"}, "partition_by": ["city"]}
    deltalake.write_deltalake("s3://lake/sales", sales(), **options)
    assert_fit_of(dcbms.fit("s3://lake/sales", **CLASSICAL, engine="local"), sales())
