"""Saves in a bucket, on a local S3 server."""

import socket

import pytest

import dcesh_ray as dc
from dcesh_ray.sturdy import records
from dcesh_ray.sturdy.stores import open_store
from tests.sturdy.s3 import s3_server


@pytest.fixture
def s3(monkeypatch):
    with s3_server("127.0.0.1") as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        yield


def connect(url="s3://lab/runs"):
    return dc.connect({"storage_path": url, "loci": ["db"]}, in_process=True)


def test_small_and_large_objects_are_saved_listed_and_deleted(s3):
    make = dc.at("db")(list)
    with connect():
        dc.durable("small", make).append(1)
        large = dc.durable("a/large ☃", make, [bytes(12 * 2**20)])
        large.append(2)
    with connect() as net:
        assert list(net.saved) == ["a/large ☃", "small"]
        assert (dc.durable("small", make)[0], dc.durable("a/large ☃", make)[1]) == (1, 2)
        store, key = open_store("s3://lab/runs"), records.key_of("a/large ☃")
        assert len(store.files(key)) == 2
        del net.saved["a/large ☃"]
        assert list(net.saved) == ["small"] and not store.files(key)


@pytest.mark.parametrize("kind", ["folder", "bucket"])
def test_a_frozen_predecessor_can_neither_write_nor_harm_its_successor(s3, tmp_path, kind):
    store = open_store("s3://lab" if kind == "bucket" else str(tmp_path))
    old, new, rival = (records.Claim(store, "x", "net", f"db#{n}") for n in range(3))
    large = records.Snapshot("m:C", [memoryview(bytes(300_000))])
    old.save(large, b"")
    assert new.take(lambda _: None).owner == "db#0"
    for act in (lambda: old.save(large, b""), old.verify, lambda: rival.save(large, b"")):
        with pytest.raises(dc.DceshError, match="`x` has been opened by another"):
            act()
    with new.open_state() as file:
        assert len(file.read()) == 300_000 and len(store.files(records.key_of("x"))) == 2


def test_a_dead_store_or_a_missing_bucket_is_an_error_and_gives_no_fresh_object(s3, monkeypatch):
    make = dc.at("db")(list)
    with connect("s3://absent"), pytest.raises(dc.DceshError, match="in s3://absent"):
        dc.durable("rows", make)
    with connect():
        dc.durable("rows", make).append(1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with connect(), pytest.raises(dc.DceshError, match="`rows` could not be read in s3://lab"):
            dc.durable("rows", make)
