"""What a Parquet footer shows without being parsed, which spares most of the cost of small files.

A footer is a Thrift struct that holds, in this order: the schema, the number of rows, the row
groups, and the writer's own metadata. Files of one table seldom differ in the first or the last.
"""

import re

# The end of the schema, then field 3 (the rows, as a varint), then the header of field 4's list.
_AFTER_SCHEMA = re.compile(rb"\x00\x16([\x80-\xff]{0,9}[\x00-\x7f])\x19(.)", re.DOTALL)
_LIST_OF_ONE_STRUCT = b"\x1c"
_KEYS_THAT_SET_TYPES = b"ARROW:schema", b"org.apache.spark."


def outline_of(footer: bytes) -> tuple[bytes, int]:
    """All the bytes that decide the columns' types, and the number of rows.

    The bytes are empty unless the file has just one row group.
    """
    found = _AFTER_SCHEMA.search(footer)
    if not found or found[2] != _LIST_OF_ONE_STRUCT:
        return b"", 0
    zigzag, metadata = 0, len(footer)
    for byte in reversed(found[1]):
        zigzag = zigzag << 7 | byte & 0x7F
    for key in _KEYS_THAT_SET_TYPES:
        if (place := footer.find(key, found.end(), metadata)) >= 0:
            metadata = place
    return footer[: found.start()] + footer[metadata:], zigzag // 2
