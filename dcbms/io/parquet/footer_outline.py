"""What a Parquet footer shows without being parsed, which spares most of the cost of small files.

A footer is a Thrift struct that holds, in this order: the schema, the number of rows, the row
groups, and the writer's own metadata. Files of one table seldom differ in the first or the last.
"""

import re
from dataclasses import dataclass

# The end of the schema, then field 3 (the rows, as a varint), then the header of field 4's list.
_AFTER_SCHEMA = re.compile(rb"\x00\x16([\x80-\xff]{0,9}[\x00-\x7f])\x19(.)", re.DOTALL)
_LIST_OF_ONE_STRUCT = b"\x1c"
_KEYS_THAT_SET_TYPES = b"ARROW:schema", b"org.apache.spark."


@dataclass(frozen=True)
class Outline:
    types: bytes  # all that decides the columns' types: equal bytes give equal schemas
    rows: int


def outline_of(footer: bytes) -> Outline | None:
    """The outline of a file with one row group; None for any other."""
    found = _AFTER_SCHEMA.search(footer)
    if not found or found[2] != _LIST_OF_ONE_STRUCT:
        return None
    zigzag = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(found[1]))
    keys = (footer.find(key, found.end()) for key in _KEYS_THAT_SET_TYPES)
    metadata = min((place for place in keys if place >= 0), default=len(footer))
    return Outline(footer[: found.start()] + footer[metadata:], zigzag // 2)
