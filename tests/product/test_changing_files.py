"""A CSV file that changes while a job reads it is refused, and one that does not is read."""

import gzip
import os
import socket
from contextlib import suppress
from dataclasses import replace

import pytest
from helpers import assert_same_fit, simulated

import dcbms
from dcbms.io.csv import reader, stamp
from dcbms.io.storage import ArrowStorage
from dcbms.limits import LIMITS

TEXT = simulated(2000).to_csv(index=False, float_format="%+.4f").encode()
REFUSAL = r"t\.csv' changed while it was being read\. Run the job again\."
SECOND = 10**9


def packed(text, zipped):
    return gzip.compress(text, compresslevel=0, mtime=0) if zipped else text


def negate(path, zipped):
    path.write_bytes(packed(TEXT.translate(bytes.maketrans(b"+-", b"-+")), zipped))


def negate_and_set_the_date_back(path, zipped):
    before = path.stat()
    negate(path, zipped)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


CHANGES = {
    "same size": negate,
    "same size and date": negate_and_set_the_date_back,
    "words": lambda path, zipped: path.write_bytes(packed(TEXT.replace(b"+", b"x"), zipped)),
    "emptied": lambda path, _: path.write_bytes(b""),
    "cut": lambda path, zipped: path.write_bytes(packed(TEXT[: TEXT.index(b"\n", 9000)], zipped)),
    "torn": lambda path, _: os.truncate(path, 50_000),
}


@pytest.mark.parametrize("zipped", [False, True], ids=["plain", "gzip"])
@pytest.mark.parametrize("during", [False, True], ids=["before the scan", "during the scan"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_file_that_changes_is_refused(tmp_path, monkeypatch, change, during, zipped):
    path, read, passes = tmp_path / "t.csv", reader.CsvPiece.read, []
    path.write_bytes(packed(TEXT, zipped))

    def read_and_change(piece, *arguments):
        passes.append(piece)
        batches = read(piece, *arguments)
        if during:
            yield next(batches)
        if len(passes) == 2:
            CHANGES[change](path, zipped)
        yield from batches

    monkeypatch.setattr(LIMITS, "csv_block_characters", 20_000)
    monkeypatch.setattr(reader.CsvPiece, "read", read_and_change)
    with pytest.raises(dcbms.DcbmsError, match=REFUSAL):
        dcbms.fit(path, "y", engine="local")


def test_the_time_of_the_listing_is_not_compared(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_bytes(TEXT)
    expected, entry = dcbms.fit(tmp_path / "t.csv", "y", engine="local"), ArrowStorage.entry

    def with_another_time(storage, location):
        found = entry(storage, location)
        return found and replace(found, modified=found.modified - 5000)

    monkeypatch.setattr(ArrowStorage, "entry", with_another_time)
    assert_same_fit(dcbms.fit(tmp_path / "t.csv", "y", engine="local"), expected)


@pytest.mark.parametrize(
    ("seen", "elsewhere", "refused"),
    [
        (101_234_000_000, False, False),
        (101 * SECOND, False, False),
        (102 * SECOND, False, False),
        (101_238_567_891, False, True),
        (104 * SECOND, False, True),
        (50 * SECOND, False, True),
        (50 * SECOND, True, False),
        (201 * SECOND, True, True),
    ],
    ids=["ms", "down", "up", "4 ms on", "3 s on", "older", "a worker's copy", "a changed copy"],
)
def test_a_rounded_time_or_a_workers_own_copy_is_no_change(monkeypatch, seen, elsewhere, refused):
    host = socket.gethostname() + "-driver" * elsewhere
    planned = stamp.FileStamp(ArrowStorage(), "/t.csv", 9, 101_234_567_891, host, 200 * SECOND)
    monkeypatch.setattr(stamp, "_size_and_time", lambda *_: (9, seen))
    was_read = False
    with suppress(dcbms.DcbmsError), planned.unchanged():
        was_read = True
    assert was_read != refused


def test_a_file_that_vanishes_is_named(tmp_path):
    (tmp_path / "t.csv").write_bytes(TEXT)
    storage = ArrowStorage()
    planned = stamp.FileStamp.take(storage, storage.entry(str(tmp_path / "t.csv")))
    with pytest.raises(dcbms.DcbmsError, match=r"t\.csv' vanished"), planned.unchanged():
        (tmp_path / "t.csv").unlink()
