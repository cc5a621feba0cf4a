"""Saves in a folder: its locks, its syncs, and what git sees of it."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from dcesh_ray.sturdy import stores
from dcesh_ray.sturdy.records import key_of
from dcesh_ray.sturdy.stores import RECORD, Conflict, open_store

ONE, OTHER = key_of("one"), key_of("other")


def test_a_frozen_writer_locks_only_its_own_name(tmp_path, monkeypatch):
    store, replace = open_store(str(tmp_path)), os.replace

    def freeze(*paths):
        monkeypatch.setattr(os, "replace", replace)
        rival = open_store(str(tmp_path))
        rival.swap(OTHER, b"free", None)
        monkeypatch.setattr(stores, "_LOCK_SECONDS", 0.02)
        for act in (lambda: rival.swap(ONE, b"rival", None), lambda: rival.remove(ONE, RECORD)):
            with pytest.raises(TimeoutError, match="resume or end it"):
                act()
        replace(*paths)

    monkeypatch.setattr(os, "replace", freeze)
    store.swap(ONE, b"frozen", None)
    assert (store.read(ONE)[0], store.read(OTHER)[0]) == (b"frozen", b"free")


def test_of_writers_that_know_one_version_only_one_succeeds(tmp_path):
    def count(_):
        store, wins = open_store(str(tmp_path)), 0
        for _ in range(30):
            record, version = store.read(ONE)
            with suppress(Conflict):
                store.swap(ONE, b"%d" % (int(record) + 1), version)
                wins += 1
        return wins

    open_store(str(tmp_path)).swap(ONE, b"0", None)
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(count, range(4))) == int((tmp_path / ONE / RECORD).read_bytes())


def test_a_lock_that_a_delete_removes_is_taken_anew(tmp_path, monkeypatch):
    store, flock = open_store(str(tmp_path)), fcntl.flock
    store.swap(ONE, b"old", None)

    def delete_first(*args):
        monkeypatch.setattr(fcntl, "flock", flock)
        store.remove(ONE, RECORD)
        flock(*args)

    monkeypatch.setattr(fcntl, "flock", delete_first)
    store.swap(ONE, b"new", None)
    assert (tmp_path / f"{ONE}.lock").exists()
    store.remove(ONE, RECORD)
    assert os.listdir(tmp_path) == [".gitignore"]


def test_a_short_write_is_continued(tmp_path, monkeypatch):
    store, write = open_store(str(tmp_path)), os.write
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda descriptor, data: write(descriptor, data[:3]))
        store.swap(ONE, b"a whole record", None)
    assert store.read(ONE)[0] == b"a whole record"


@pytest.mark.parametrize(
    ("code", "expected"),
    [(0, ["full"] * 2), (errno.ENOTSUP, ["full", "plain"] * 2), (errno.EIO, ["full"])],
)
def test_macos_flushes_the_drives_cache_where_it_can(tmp_path, monkeypatch, code, expected):
    def full_sync(descriptor, command):
        calls.append(command)
        if code:
            raise OSError(code, os.strerror(code))

    store, calls = open_store(str(tmp_path)), []
    version = store.swap(ONE, b"old", None)
    with monkeypatch.context() as patch, suppress(OSError):
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
        patch.setattr(fcntl, "fcntl", full_sync)
        patch.setattr(os, "fsync", lambda _: calls.append("plain"))
        store.swap(ONE, b"new", version)
    assert calls == expected and store.read(ONE)[0] == (b"old" if code == errno.EIO else b"new")


def added_by_git_after_a_save(repository, folder):
    for key in ONE, OTHER:
        store = open_store(str(repository / folder))
        store.put(key, "0-a.state", [b"secret"], 6)
        store.swap(key, b"secret", None)
    command = "git init -q && git add -A && git ls-files"
    own = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    return subprocess.check_output(command, shell=True, cwd=repository, env=own, text=True).split()


def test_git_sees_nothing_of_a_new_store_or_of_an_earlier_releases(tmp_path):
    assert added_by_git_after_a_save(tmp_path, ".dcesh") == []
    shutil.copytree(Path(__file__).parent / "format-1" / "store", tmp_path / "old")
    (tmp_path / "old" / "lock").touch()
    assert added_by_git_after_a_save(tmp_path, "old") == []


@pytest.mark.parametrize("rules", [None, "*.log"])
def test_git_still_sees_the_users_files_beside_the_saves(tmp_path, rules):
    own = [f"{key_of('theirs')}/notes.txt", "lock", "music/record"]
    for file in [*own, "run.log"]:
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).touch()
    if rules:
        (tmp_path / ".gitignore").write_text(rules)
    expected = [".gitignore", *own, *([] if rules else ["run.log"])]
    assert added_by_git_after_a_save(tmp_path, ".") == expected
    assert (tmp_path / ".gitignore").read_text().count("# The saves") == 1
