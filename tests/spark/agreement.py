"""Tables, sessions and conditions that are drawn at random, with Spark's own rows as the answer.

`compare(session, folder, seed)` opens one such table as a fit would, and holds every value of
every row to what Spark's own DataFrame gives. It returns the name of the reader, or None if Spark
itself refuses the case.
"""

import random
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from dcbms import DcbmsError
from dcbms.engine.base import PieceTable
from dcbms.engine.spark.errors import unlogged_queries
from dcbms.engine.spark.session import is_connect
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.settings import Settings
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace

from .drawn_conditions import COLUMNS, random_condition

NULL = "__HIVE_DEFAULT_PARTITION__"
ZONE, CALENDAR = "spark.sql.session.timeZone", "spark.sql.parquet.datetimeRebaseModeInRead"
FURTHER_COLUMNS = {
    "user": (["ann", "BOT", "eve"], pa.string()),
    "a.b c": ([1, 2, 3], pa.int16()),
    "raw": ([b"a", b"bot"], pa.binary()),
    "huge": ([1, 2**64 - 1], pa.uint64()),
    "coded": (["a", "A", "b"], pa.dictionary(pa.int8(), pa.string())),
    "local": ([datetime(2026, 3, 8, 7, 30)], pa.timestamp("us", "Asia/Tokyo")),
    "born": ([date(1400, 1, 1), date(1582, 10, 15), date(1970, 1, 1)], pa.date32()),
}
FURTHER_CONDITIONS = {
    "id": [
        "pmod(hash(*), 3) < 2",
        "xxhash64(id, *) > 0",
        "id % 2 = 0",
        "id * 2 > (select count(*) from range(9))",
        "1 = 1",
    ],
    "user": ["lower(user) != 'bot'", "user = 'ann'", "user in ('bot', 'EVE')"],
    "a.b c": ["`a.b c` > 1"],
    "raw": ["raw = 'bot'", "raw is null"],
    "huge": ["huge > 5", "huge = 18446744073709551615"],
    "coded": ["coded = 'a'", "coded > 'A'"],
    "local": ["local > '2026-03-08 05:00:00'"],
    "born": ["born < '1400-01-05'", "born >= '1582-10-15'"],
    "day": ["day < current_date", "day = date_add('2026-03-07', 1)"],
}
ON_STORAGE = ["input_file_name() not like '%-0.%'", "_metadata.file_size > 0", "rand(7) < 0.6"]
PARTITIONS = {  # the values in the folders' names, and conditions on them
    "shop": (["01", "02", "X9", "a%2Fb", "é", NULL], ["= '01'", "in ('01', '02')", "is null"]),
    "size": (["1", "007", "-3", "5000000000", "1e3", NULL], ["> 1", "= 7", "< 1.5", "% 2 = 1"]),
    "rate": (["0.1", "0.30000000000000004", "2", "NaN", "-0.0"], ["<= 0.1", "> 0.3", "= 0"]),
    "night": (
        ["2026-03-07", "2026-03-08", "1500-01-01", NULL],
        [">= '2026-03-08'", "< current_date", "< date_sub('2026-03-09', 1)"],
    ),
    "hour": (
        ["2026-03-08 02%3A30%3A00", "2026-11-01 01%3A30%3A00", "2026-03-08 12%3A00%3A00", NULL],
        [">= '2026-03-08 12:00:00+02:00'", "> '2026-03-08 03:00:00'", "< '2026-11-01 06:00:00Z'"],
    ),
}
USUAL_SETTINGS = {
    ZONE: ["UTC", "America/New_York", "Asia/Kolkata", "+05:30"],
    "spark.sql.ansi.enabled": ["true", "false"],
    "spark.sql.sources.partitionColumnTypeInference.enabled": ["true", "true", "false"],
    "spark.sql.files.maxPartitionBytes": ["128m", "5m"],
    CALENDAR: ["CORRECTED"],  # by default, Spark 3.5 refuses the old dates of other writers
}
ODD_SETTINGS = {
    "spark.sql.caseSensitive": "true",
    "spark.sql.timestampType": "TIMESTAMP_NTZ",
    "spark.sql.parquet.binaryAsString": "true",
    "spark.sql.parquet.inferTimestampNTZ.enabled": "false",
    CALENDAR: "LEGACY",
    "spark.sql.legacy.exponentLiteralAsDecimal.enabled": "true",
    "spark.sql.legacy.typeCoercion.datetimeToString.enabled": "true",
    "spark.sql.readSideCharPadding": "false",
}
WAYS = {  # with the weight of each
    "path": 6, "path, listed by dcbms": 2, "path twice": 1, "glob": 1, "path, in process": 2,
    "path, by Spark's reader": 1, "ORC": 1, "frame": 4, "frame twice": 1, "frame in a thread": 1,
    "view": 1, "catalog": 1, "cached": 1, "memory": 1, "delta": 2,
}  # fmt: skip


@contextmanager
def setting(session, **values):
    """Change settings of a session, and afterwards leave them as they were: set, or not set."""
    before = {key: session.conf.get(key, None) for key in values}
    try:
        for key, value in values.items():
            session.conf.set(key, value)
        yield
    finally:
        for key, value in before.items():
            session.conf.unset(key) if value is None else session.conf.set(key, value)


@dataclass
class Drawn:
    """What one seed has drawn."""

    rng: random.Random
    way: str
    path: Path
    columns: dict
    partitions: list

    def rows(self, first):
        count = self.rng.randint(3, 9)
        columns = {
            name: pa.array(self.rng.choices([*values, None], k=count), kind)
            for name, (values, kind) in self.columns.items()
        }
        return pa.table({"id": range(first, first + count), **columns})

    def condition(self):
        """Join up to three tests: of partitions, of the awkward columns, or by functions."""
        rng, tests = self.rng, []
        further = [t for name in ("id", *self.columns) for t in FURTHER_CONDITIONS.get(name, ())]
        for _ in range(rng.choice([0, 1, 1, 2, 2, 3])):
            kind = rng.random()
            if kind < 0.35 and self.partitions:
                name = rng.choice(self.partitions)
                tests.append(f"{name} {rng.choice(PARTITIONS[name][1])}")
            elif kind < 0.8:
                tests.append(f"({random_condition(rng, rng.choice([0, 0, 1]))})")
            elif kind < 0.96 or self.way in ("memory", "delta"):
                tests.append(rng.choice(further))
            else:
                tests.append(rng.choice(ON_STORAGE))
        return rng.choice([" AND ", " AND ", " OR "]).join(tests) or None


def write_folders(session, drawn):
    """Write Parquet or ORC files, among the things that Spark skips."""
    rng, folders = drawn.rng, [drawn.path]
    for name in drawn.partitions:
        values = rng.sample(PARTITIONS[name][0], rng.randint(2, 3 if len(folders) == 1 else 2))
        folders = [folder / f"{name}={value}" for folder in folders for value in values]
    by_spark = drawn.way == "ORC" or rng.random() < 0.2
    drifts = not by_spark and rng.random() < 0.15
    metadata = rng.choice([{}] * 9 + [{"made by": "a test"}])
    for number, folder in enumerate(sorted(folders * rng.randint(1, 1 if by_spark else 2))):
        rows = drawn.rows(100 * number).replace_schema_metadata(metadata)
        if drifts and number:
            rows = rows.drop_columns(rng.choice(["t", "m"]))
        folder.mkdir(parents=True, exist_ok=True)
        pq.write_table(rows, folder / f"part-{number}.parquet", row_group_size=rng.choice([2, 99]))
    if by_spark:
        rewrite_with_spark(session, drawn)
    for junk in "_temporary/0/part.parquet", ".part.parquet", "backup/part.parquet":
        if rng.random() < 0.15 and drawn.way != "ORC":
            (place := folders[0] / junk).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(min(folders[0].glob("part-*")), place)
    if rng.random() < 0.15:
        empty = folders[0].with_name(f"{drawn.partitions[-1]}=none") if drawn.partitions else None
        (empty := empty or drawn.path).mkdir(exist_ok=True)
        (empty / "zero.parquet").touch()


def rewrite_with_spark(session, drawn):
    """Replace each file with Spark's own, which may have an old calendar, a collation or a CHAR."""
    rng, kind = drawn.rng, "orc" if drawn.way == "ORC" else "parquet"
    mode = rng.choice(["LEGACY", "CORRECTED"])
    settings = {
        "spark.sql.parquet.datetimeRebaseModeInWrite": mode,
        "spark.sql.parquet.int96RebaseModeInWrite": mode,
        "spark.sql.parquet.outputTimestampType": rng.choice(["INT96", "TIMESTAMP_MICROS"]),
        CALENDAR: "CORRECTED",
    }
    text = rng.choice(["plain", "plain", "char", "collated" if session.version >= "4" else "char"])
    scratch = drawn.path.with_name("scratch")
    for file in sorted(drawn.path.rglob("*.parquet")):
        with setting(session, **settings):
            frame = session.read.parquet(str(file))
            if text == "collated" and kind == "parquet":
                frame = frame.withColumn("s", frame.s.cast("string collate UTF8_LCASE"))
            elif text == "char":
                frame = frame.withMetadata("s", {"__CHAR_VARCHAR_TYPE_STRING": "char(3)"})
            frame.write.save(str(scratch), kind, "overwrite")
        file.unlink()
        next(scratch.glob("part-*")).rename(file.with_suffix(f".{kind}"))


def write_delta(session, drawn):
    """Write a Delta table, and beside it the same rows in one plain file for Spark to read."""
    from deltalake import write_deltalake

    rows = pa.concat_tables(drawn.rows(100 * number) for number in range(3))
    rows = rows.drop_columns([n for n in ("u", "huge", "coded", "local") if n in rows.schema.names])
    partitions = drawn.rng.sample(["b", "t", "day", "instant"], drawn.rng.randint(0, 2))
    write_deltalake(drawn.path, rows, partition_by=partitions)
    pq.write_table(rows, plain := drawn.path.with_name("plain.parquet"))
    return session.read.parquet(str(plain))


def make_input(session, drawn, where, stack):
    """Return what dcbms is given, with its settings, and Spark's DataFrame before `where`."""
    way, path = drawn.way, str(drawn.path)
    if way == "delta":
        return path, {"where": where}, write_delta(session, drawn)
    paths = {"glob": [f"{path}/*"], "path twice": [path] * 2, "frame twice": [path] * 2}
    paths = paths.get(way, [path])
    frame = session.read.option("mergeSchema", True).load(paths, "orc" if way == "ORC" else None)
    settings = {"where": where}
    if way == "memory":
        file = str(min(drawn.path.rglob("part-*")))
        pq.write_table(rows := drawn.rows(0), file)
        return rows, settings, session.read.parquet(file)
    if way == "view":
        frame.createOrReplaceTempView("drawn")
        stack.callback(session.catalog.dropTempView, "drawn")
        return None, settings | {"table": "drawn"}, session.table("drawn")
    if way == "catalog":
        session.sql(f"create table drawn using parquet location '{path}'")
        stack.callback(session.sql, "drop table drawn")
        if drawn.partitions:
            session.catalog.recoverPartitions("drawn")
        return None, settings | {"table": "drawn"}, session.table("drawn")
    if way == "cached":
        read_values(frame, {})
        frame.cache().count()
        stack.callback(frame.unpersist)
        pq.write_table(drawn.rows(5000), min(drawn.path.rglob("part-*")))
        return frame, settings, frame.select("*")
    if way.startswith("frame"):
        return frame if where is None else frame.where(where), {}, frame
    if way == "path, listed by dcbms":
        stack.enter_context(mock.patch.object(LIMITS, "spark_listed_files", 0))
    further = {
        "path, in process": {"engine": "local"},
        "path, by Spark's reader": {"reader": "spark"},
    }
    return paths, settings | further.get(way, {}), frame


def comparable(rows):
    """Sort rows, in which NaN equals itself and any number equals the same one of another type."""

    def plain(value):
        if isinstance(value, bytearray):
            return bytes(value)
        if isinstance(value, float | Decimal) and value != value:
            return "NaN"
        return value

    return sorted(([plain(value) for value in row] for row in rows), key=lambda row: row[0])


def sparks_values(frame):
    """Fetch every column. Times come as whole numbers, so that no zone of Python's enters."""
    forms = {
        "date": "unix_date({})",
        "timestamp": "unix_micros({})",
        "timestamp_ntz": "unix_micros(to_timestamp_ltz(concat(string({}), 'Z')))",
    }
    columns = [forms.get(kind, "{}").format(f"`{name}`") for name, kind in frame.dtypes]
    return frame.columns, comparable(frame.selectExpr(*columns).collect())


def read_values(data, settings):
    """Return the reader, columns and rows that a fit of this input would have."""

    class Collect(Pass):
        columns, light = (), True

        def __init__(self, columns):
            self.columns = columns

        def emit(self, task, batches):
            yield 0, [batch.data for batch in batches]

        def merge(self, first, second):
            return first + second

        def finish(self, key, merged):
            return merged or []

    def values(column):
        if pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp("us", column.type.tz)).cast(pa.int64())
        return (column.cast(pa.int32()) if column.type == pa.date32() else column).to_pylist()

    checked = Settings(target="id", **settings)
    with Workspace(checked.engine) as workspace:
        table = Opener(workspace, checked).open(data)
        names = table.schema.names
        if isinstance(table, PieceTable):
            batches = [batch.data for task in table.tasks(names) for batch in task]
        else:
            [batches] = table.run(Collect(names))
            assert table.reader_reason
    rows = [row for batch in batches for row in zip(*map(values, batch.columns), strict=True)]
    return table.reader, names, comparable(rows)


def compare(session, folder, seed):
    """Hold dcbms's rows to Spark's for one seed."""
    rng = random.Random(seed)
    [way] = rng.choices(list(WAYS), list(WAYS.values()))
    if way == "delta" and not find_spec("deltalake"):
        way = "path"
    columns = COLUMNS | dict(rng.sample(list(FURTHER_COLUMNS.items()), rng.randint(1, 4)))
    partitions = rng.sample(list(PARTITIONS), rng.choice([0, 1, 1, 2]))
    if way in ("memory", "delta"):
        partitions = []
    drawn = Drawn(rng, way, folder / f"seed {seed}+" / "table", columns, partitions)
    settings = {key: rng.choice(values) for key, values in USUAL_SETTINGS.items()}
    if way == "path, in process":  # which is as a session with no settings, in UTC
        settings = {ZONE: "UTC", CALENDAR: "CORRECTED"}
    elif rng.random() < 0.15:
        odd = [
            key for key in ODD_SETTINGS if "parquet" not in key or way not in ("memory", "delta")
        ]
        key = rng.choice(odd)
        settings[key] = ODD_SETTINGS[key]
    if way != "delta":
        write_folders(session, drawn)
    where = drawn.condition()
    if re.search(r"(?i)\b[df]\b", where or ""):
        # Spark skips row groups as if NaN were no value and -0.0 below 0, against its own rules.
        settings["spark.sql.parquet.filterPushdown"] = "false"
    with ExitStack() as stack, setting(session, **settings), unlogged_queries():
        try:
            data, how, frame = make_input(session, drawn, where, stack)
            names, expected = sparks_values(frame.where(where) if where else frame)
        except (PySparkException, Py4JJavaError):
            return None
        case = f"seed {seed}: {way}, where {where}, with {settings}"
        try:
            if way == "frame in a thread" and not is_connect(session):
                with ThreadPoolExecutor(1) as pool:
                    reader, found_names, found = pool.submit(read_values, data, how).result()
            else:
                reader, found_names, found = read_values(data, how)
        except DcbmsError as error:
            is_empty = not expected and "is empty" in str(error)
            if is_empty or (way == "path, in process" and "Spark" in str(error)):
                return "refused"
            raise AssertionError(case) from error
    assert set(found_names) <= set(names), f"{case}: {found_names}"
    assert [row[0] for row in found] == [row[0] for row in expected], case
    for row, sparks in zip(found, expected, strict=True):
        ours = dict(zip(found_names, row, strict=True))  # it lacks what only pruned files have
        for name, value in zip(names, sparks, strict=True):
            if way == "path, in process" and name == "s" and value:
                value = value.rstrip()  # only Spark pads a CHAR, and no level keeps such spaces
            assert ours.get(name) == value, f"{case}: {name} is {ours.get(name)!r}, not {value!r}"
    return reader
