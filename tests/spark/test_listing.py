"""Globs and partition folders, held to what Spark and Hadoop make of generated folders."""

import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dcbms.engine.spark.storage import HadoopStorage
from dcbms.io import globs, listing
from dcbms.io.allow_list import simple_type
from dcbms.io.storage import ArrowStorage

NAMES = ["ab", "cde", "cfh", "2025", "12", "a,b", "a b", "x+(1)", "_t", "é", "a*", "[a]"]
PATTERNS = ["*", "??", "c*", "[a-c]*", "[^a]*", "[!c2]*", "*[ +]*"]
VALUES = [
    ["1", "01", "-7", "+3", "2147483647", "-2147483648"],
    ["2147483648", "-9223372036854775808", "9223372036854775807"],
    ["9223372036854775808", "1e3", "1" * 38, "1" * 39, "1."],
    ["1.5", "-.5", "1e-3", "NaN", "-Infinity", "2d", "1F", "%201"],
    ["2026-01-31", "0001-01-01", "2026-02-30", "2026-1-1"],
    ["2026-01-31 12%3A00%3A00", "2026-01-31 12%3A00%3A00.5", "2026-01-31 12%3A00%3A00.25"],
    ["a+b", "a%2Fb", "100%25", "%zz", "true", "null", "é", "1_0", "inf", "2026-01-31T12%3A00%3A00"],
    ["__HIVE_DEFAULT_PARTITION__"],
]
INFERENCE = "spark.sql.sources.partitionColumnTypeInference.enabled"


def listed(storage, location, **options):
    return listing.list_table(storage, [location], listing.matches(storage, location), **options)


def write_row(folder, number=0):
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"number": [number]}), folder / "part.parquet")


def random_glob(rng, depth=0):
    """One or two names or wildcards, or nested alternatives of such."""
    if depth < 2 and rng.random() < 0.6:
        return "{" + ",".join(random_glob(rng, depth + 1) for _ in range(rng.randint(1, 3))) + "}"
    return "/".join(rng.choices([*NAMES[:5], *NAMES[6:10], *PATTERNS], k=rng.randint(1, 2)))


def test_globs_match_what_hadoop_matches(spark, tmp_path):
    rng = random.Random(0)
    for outer in NAMES:
        for inner in rng.sample(NAMES, 5):
            (tmp_path / outer / inner).mkdir(parents=True)
    path = spark._jvm.org.apache.hadoop.fs.Path
    system = path(tmp_path.as_uri()).getFileSystem(spark._jsc.hadoopConfiguration())
    patterns = ["{ab,c{de,fh}}", "{2025/*,ab/*}", "c{de,fh,}", "{a,c}{b,de}/{*,}2*"]
    patterns += [r"a\*", r"\[a\]/*", r"{a\,b,cde}"]  # Hadoop loses escapes in braces with slashes
    matched = 0
    for pattern in patterns + [random_glob(rng) for _ in range(60)]:
        statuses = system.globStatus(path(f"{tmp_path}/{pattern}")) or []
        expected = {status.getPath().toString().removeprefix("file:") for status in statuses}
        found = [entry.location for entry in globs.expand(ArrowStorage(), f"{tmp_path}/{pattern}")]
        if not (tmp_path / pattern).exists():
            assert sorted(found) == sorted(expected), pattern
        matched += bool(expected)
    assert matched > 40


def test_a_glob_gives_the_files_that_spark_reads(spark, tmp_path):
    for folder in "a", "a/deeper", "_b", ".c", "d/_e", "":
        write_row(tmp_path / folder)
    (tmp_path / "_SUCCESS").write_text("done")
    files = spark.read.schema("number long").parquet(f"{tmp_path}/*").inputFiles()
    found = listed(ArrowStorage(), f"{tmp_path}/*")
    assert [f"file://{file.entry.location}" for file in found.files] == sorted(files)
    assert found.notes[-1].code == "hidden-folders"


@pytest.mark.parametrize("infer", [True, False])
def test_partition_values_and_types_are_sparks(spark, tmp_path, infer):
    """Each partition column mixes two kinds of value, and every pair of kinds occurs."""
    rng = random.Random(1)
    pools = [one + other for place, one in enumerate(VALUES) for other in VALUES[place:]]
    columns = [rng.choices(pool, k=2) for pool in pools * 2]
    columns += [[value, value] for kind in VALUES for value in kind]
    for row in range(2):
        write_row(tmp_path.joinpath(*(f"c{i}={c[row]}" for i, c in enumerate(columns))), row)
    spark.conf.set(INFERENCE, infer)
    try:
        frame = spark.read.parquet(str(tmp_path))
    finally:
        spark.conf.unset(INFERENCE)
    names = frame.columns[1:]
    texts = frame.selectExpr("number", *(f"string({name})" for name in names)).collect()
    found = listed(ArrowStorage(), str(tmp_path), infer_types=infer)
    assert found.partitions.names == names
    kinds = [
        simple_type(kind.replace("timestamp", "timestamp_ntz")) for _, kind in frame.dtypes[1:]
    ]
    for file in found.files:
        number = pq.ParquetFile(file.entry.location).read()["number"][0].as_py()
        [row] = [row[1:] for row in texts if row[0] == number]
        for name, kind, text, column in zip(names, kinds, row, columns, strict=True):
            expected = pa.nulls(1) if kind == pa.null() else pa.array([text], "string").cast(kind)
            assert repr(file.partition[name]) == repr(expected[0]), column
            assert file.partition[name].type == expected.type, column


def test_hadoop_lists_what_pyarrow_does_in_a_fixed_number_of_calls(
    spark, shared_folder, monkeypatch
):
    client, calls = spark.sparkContext._gateway._gateway_client, []
    send = client.send_command

    def counting(command, *arguments, **options):
        calls[-1] += not command.startswith("m\n")  # those only free objects, at any time
        return send(command, *arguments, **options)

    storage = HadoopStorage(spark)
    for count in 2, 30:
        table = shared_folder / f"listed {count}"
        for shop in range(count):
            write_row(table / f"day=2026-01-0{shop % 2 + 1}" / f"shop=é %2F, {shop}")
        calls.append(0)
        with monkeypatch.context() as patch:
            patch.setattr(client, "send_command", counting)
            found = listed(storage, f"viewfs://test/data/listed {count}")
        expected = listed(ArrowStorage(), str(table))
        assert len(found.files) == count
        assert [(file.record(), file.partition) for file in found.files] == [
            (file.record(), file.partition) for file in expected.files
        ]
    # A call for each folder would add 28. The session's own threads may add the odd one.
    assert calls[0] > 0
    assert abs(calls[1] - calls[0]) < 10
