"""Columns with awkward values, and conditions on them that are drawn at random."""

from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa

NAN, INF = float("nan"), float("inf")
TIMES = [datetime(2026, 3, 8, hour, 30) for hour in (0, 2, 6, 7, 12)] + [datetime(2026, 3, 8)]
TIMES += [datetime(2026, 11, 1, 5, 30), datetime(2026, 11, 1, 6, 30), datetime(2026, 3, 7, 11)]
COLUMNS = {
    "d": ([-INF, -1.5, -0.0, 0.0, 0.1, 1.0, 2.0**53, INF, NAN], pa.float64()),
    "f": ([-0.0, 0.1, 1.0, 1.5, 2.0**24, NAN], pa.float32()),
    "b": ([-128, 0, 1, 2, 127], pa.int8()),
    "u": ([0, 1, 2**32 - 1], pa.uint32()),
    "n": ([-1, 1, 2, 2**24 + 1, 2**53 + 1, 2**63 - 1], pa.int64()),
    "m": ([Decimal(text) for text in ("-1.50", "0.10", "1.00", "2.01")], pa.decimal128(9, 2)),
    "s": (["", " a", "01", "1", "A", "a", "é", "\U0001f600", "\uffee"], pa.string()),
    "t": ([False, True], pa.bool_()),
    "day": ([date(2026, 3, day) for day in (7, 8, 9)], pa.date32()),
    "clock": (TIMES, pa.timestamp("ms")),
    "instant": (TIMES, pa.timestamp("us", "UTC")),
}
NUMBERS = "0 -0.0 1 2 0.1 .1 1. 1.5 -1.5 2.005 1e0 1e-1 0.1D 1L 300 16777217 9007199254740992"
NUMBERS = [*NUMBERS.split(), "9007199254740992e0", "9223372036854775808", "0.1F", "1.5BD", "'1'"]
NUMBERS += ["CAST(1.5 AS INT)", "CAST(0.1 AS DOUBLE)", "CAST(1.5 AS DECIMAL)"]
WHEN = ["'2026-03-08'", "DATE '2026-03-08'", "'2026-03-08 02:30:00'", "'2026-03-08T12:30'"]
WHEN += ["'2026-11-01 01:30:00'", "'2026-03-08 07:30:00Z'", "'2026-03-08 07:30:00+01:00'"]
WHEN += [f"{kind} '2026-03-08 07:30:00'" for kind in ("TIMESTAMP", "TIMESTAMP_NTZ")]
FAMILIES = {
    ("d", "f", "b", "u", "n", "m"): NUMBERS,
    ("s",): ["''", "'a'", '"A"', "'1'", "'é'", "'\uffee'", "'a' 'b'", r"'\u0061'", "'a '"],
    ("t",): ["true", "FALSE"],
    ("day", "clock", "instant"): WHEN,
}


def random_condition(rng, depth):
    if depth:
        first, second = (random_condition(rng, rng.randrange(depth)) for _ in range(2))
        forms = "{} AND {}", "{} or {}", "NOT ({} AND {})", "NOT {} OR {}", "!({} OR {})"
        return rng.choice(forms).format(first, second)
    names = rng.choices(list(FAMILIES), [6, 2, 1, 4])[0]
    name, values = rng.choice(names), rng.choices([*FAMILIES[names], "NULL"], k=3)
    name, negation = rng.choice([name, name.upper(), f"`{name}`"]), rng.choice(["", "NOT "])
    operator = rng.choice(["=", "==", "!=", "<>", "<", "<=", ">", ">=", "<=>"])
    forms = [
        *[f"{name} {operator} {values[0]}", f"{values[0]} {operator} {name}"] * 2,
        f"{name} {operator} {rng.choice(names)}",
        f"{name} {negation}IN ({', '.join(values[: rng.randint(1, 3)] * rng.choice([1, 6]))})",
        f"{name} {negation}BETWEEN {values[0]} AND {values[1]}",
        f"{name} IS {negation}NULL",
    ]
    return rng.choice(forms)
