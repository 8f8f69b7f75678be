"""Outputs on an object store, which renames a folder one file at a time."""

import itertools
import time
from contextlib import suppress

import pytest
from helpers import shops

import dcbms
from dcbms.io.storage import Entry
from dcbms.store.atomic_output import OutputFolder
from dcbms.workflow import stored_fits

PLACE = "s3a://bucket/out"


class Killed(BaseException):
    pass


class ObjectStore:
    """Keys in a dict. After `life` changes it takes no more, as if the job had been killed."""

    def __init__(self):
        self.objects, self.life = {}, float("inf")

    def _change(self, key, content):
        self.life -= 1
        if self.life < 0:
            raise Killed
        if content is None:
            del self.objects[key]
        else:
            self.objects[key] = content

    def _below(self, folder):
        return sorted(key for key in self.objects if key.startswith(folder + "/"))

    def entry(self, location):
        if location in self.objects:
            return Entry(location, False, len(self.objects[location]), 1)
        return Entry(location, True, 0, 0) if self._below(location) else None

    def children(self, folder):
        folder = folder.rstrip("/")
        names = {key.removeprefix(f"{folder}/").partition("/")[0] for key in self._below(folder)}
        return [self.entry(f"{folder}/{name}") for name in names]

    def read(self, location):
        if location not in self.objects:
            raise dcbms.DcbmsError(f"Cannot read {location}")
        return self.objects[location]

    write = _change

    def rename(self, old, new):
        if self.entry(new) or not self.entry(old):
            return False
        for key in self._below(old):
            self._change(new + key.removeprefix(old), self.objects[key])
        self.delete(old)
        return True

    def delete(self, location):
        for key in self._below(location):
            self._change(key, None)
        if location in self.objects:
            self._change(location, None)


def killed_at_every_step(write, earlier):
    """Yield the store as a job leaves it when killed after no change, after one, and so on."""
    for step in itertools.count():
        store = ObjectStore()
        if earlier:
            write(store, "old")
        store.life = step
        with suppress(Killed):
            write(store, "new")
            return
        store.life = float("inf")
        yield store


@pytest.mark.parametrize("earlier", [True, False])
def test_a_whole_fit_loads_and_the_next_run_mends_the_output(earlier, monkeypatch):
    records = {
        age: dcbms.fit(shops(n), target="y")._record for age, n in (("old", 50), ("new", 70))
    }
    files = {id(record): stored_fits.fit_files.to_files(record) for record in records.values()}
    monkeypatch.setattr(stored_fits.fit_files, "to_files", lambda record: files[id(record)])

    def write(store, age):
        output = OutputFolder(store, PLACE, "fit", overwrite=True)
        output.require_writable()
        stored_fits.save_fit(records[age], output, report=False)

    def stored(store):
        folder = stored_fits.find_output(store, PLACE)
        found = {entry.name: store.read(entry.location) for entry in store.children(folder)}
        return next(age for age, record in records.items() if files[id(record)] == found)

    seen = []
    for store in killed_at_every_step(write, earlier):
        if earlier:
            seen.append(stored(store))
        write(store, "new")
        assert stored(store) == "new"
    assert seen == sorted(seen, reverse=True)
    assert set(seen) == ({"old", "new"} if earlier else set())


@pytest.mark.parametrize("earlier", [True, False])
def test_success_marks_only_whole_predictions(earlier):
    def write(store, age):
        output = OutputFolder(store, PLACE, "predictions", overwrite=True)
        output.require_writable()
        with output.stage() as staging:
            for part in range(3):
                store.write(f"{staging}/part-{part}.parquet", age.encode())
            output.mark(staging, {})

    def parts(store):
        return [store.read(e.location) for e in store.children(PLACE) if e.name.startswith("part")]

    for store in killed_at_every_step(write, earlier):
        if store.entry(f"{PLACE}/_SUCCESS"):
            assert parts(store) in ([b"old"] * 3, [b"new"] * 3)
        write(store, "new")
        assert parts(store) == [b"new"] * 3


def test_folders_without_dates_age_by_their_names_and_others_files_are_safe():
    store, now = ObjectStore(), time.time_ns()
    for made in now - 2 * 86_400 * 10**9, now:
        store.write(f"s3a://bucket/.out.dcbms-new-{made}-abc/part-0.parquet", b"x")
    store.write(f"{PLACE}/part-mine.parquet", b"x")
    output = OutputFolder(store, PLACE, "predictions", overwrite=True)
    with pytest.raises(dcbms.DcbmsError, match="never replaced"):
        output.require_writable()
    store.delete(PLACE)
    with output.stage() as staging:
        store.write(f"{staging}/part-0.parquet", b"y")
    assert [key for key in store.objects if "dcbms-new" in key] == [
        f"s3a://bucket/.out.dcbms-new-{now}-abc/part-0.parquet"
    ]
