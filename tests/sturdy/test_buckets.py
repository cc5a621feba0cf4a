"""Saves in a bucket, on a local S3 server."""

import io
import os
import socket
import struct
import threading
import time

import obstore
import pytest

import dcesh_ray as dc
from dcesh_ray.sturdy import buckets, records
from dcesh_ray.sturdy.stores import Conflict, open_store
from tests.sturdy.s3 import s3_server


class Front:
    """Stands before the server. While it has `faults`, the first of them answers a request."""

    def __init__(self):
        self.faults, self.is_over = [], threading.Event()

    def wrap(self, app):
        self.app = app
        return lambda env, start: (
            self.faults.pop(0)(self, env, start) if self.faults else app(env, start)
        )


def status(line):
    def fault(front, env, start):
        env["wsgi.input"].read(int(env.get("CONTENT_LENGTH") or 0))
        start(line, [])
        return [b""]

    return fault


def reset(front, env, start):
    connection = env["werkzeug.socket"]
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.shutdown(socket.SHUT_RDWR)
    raise ConnectionResetError


def stall(front, env, start):
    front.is_over.wait()
    raise ConnectionResetError


def stall_after_a_part(front, env, start):
    yield b"".join(front.app(env, start))[:1000]
    front.is_over.wait()


@pytest.fixture
def s3(monkeypatch):
    front = Front()
    with s3_server("127.0.0.1", front.wrap) as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        yield front
        front.is_over.set()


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
    monkeypatch.setattr(buckets, "_OUTAGE_SECONDS", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with connect(), pytest.raises(dc.DceshError, match="`rows` could not be read in s3://lab"):
            dc.durable("rows", make)


@pytest.mark.parametrize("fault", [status("503 Slow Down"), reset], ids=["503", "reset"])
def test_each_operation_waits_out_an_outage(s3, fault):
    store = open_store("s3://lab/runs")

    def after_outage(operation, *args):
        s3.faults = [fault] * 2
        result = operation(*args)
        assert not s3.faults
        return result

    version = after_outage(store.swap, "k", b"one", after_outage(store.swap, "k", b"zero", None))
    assert after_outage(store.read, "k") == (b"one", version)
    assert after_outage(store.version, "k") == version
    after_outage(store.put, "k", "state", iter([b"a", b"b"]), 2)
    with after_outage(store.open, "k", "state") as file:
        assert file.read() == b"ab"
    after_outage(store.remove, "k", "state")
    assert after_outage(store.files, "k") == ["record"]


def test_a_call_whose_write_is_sent_twice_counts_once(s3):
    def lose_the_answer(front, env, start):
        b"".join(front.app(env, lambda *_: None))
        reset(front, env, start)

    with connect():
        rows = dc.durable("rows", dc.at("db")(list))
        s3.faults = [lose_the_answer]
        rows.append(1)
        rows.append(2)
    with connect():
        assert dc.fetch(dc.durable("rows", dc.at("db")(list))) == [1, 2] and not s3.faults


@pytest.mark.parametrize("line", ["403 Forbidden", "400 Bad Request"])
def test_a_refusal_is_not_tried_again(s3, line):
    s3.faults = [status(line)] * 2
    with connect(), pytest.raises(dc.DceshError, match=f"could not be read .*{line}"):
        dc.durable("rows", dc.at("db")(list))
    assert len(s3.faults) == 1


@pytest.fixture
def aws_folder(s3, monkeypatch, tmp_path):
    """No variable has a key or a region, and our server stands in for the metadata service."""
    for name in os.environ.keys() - {"AWS_ENDPOINT_URL"}:
        if name.startswith("AWS_"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", os.environ["AWS_ENDPOINT_URL"])
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".aws").mkdir()
    return tmp_path / ".aws"


def test_absent_credentials_are_no_outage_and_the_error_says_how_to_give_some(s3, aws_folder):
    s3.faults = [reset] * 4
    with pytest.raises(dc.DceshError, match=r"api/token.*AWS_ACCESS_KEY_ID.*AWS_PROFILE"):
        records.read(open_store("s3://lab"), "k")
    assert s3.faults


def test_a_profile_gives_the_keys_and_the_region(s3, aws_folder, monkeypatch):
    keys = "aws_access_key_id=mine\naws_secret_access_key=x"
    (aws_folder / "config").write_text(f"[profile work]\nregion=eu-north-1\n{keys}")
    monkeypatch.setenv("AWS_PROFILE", "work")
    signed = []

    def note(front, env, start):
        signed.append(env["HTTP_AUTHORIZATION"])
        return front.app(env, start)

    s3.faults = [note]
    with connect():
        dc.durable("rows", dc.at("db")(list)).append(1)
    assert "Credential=mine/" in signed[0] and "/eu-north-1/" in signed[0]


def test_a_bucket_in_another_region_says_so(s3):
    s3.faults = [status("301 Moved Permanently")]
    with pytest.raises(dc.DceshError, match="Set AWS_REGION"):
        records.read(open_store("s3://lab"), "k")


def test_a_save_never_has_more_parts_than_a_bucket_takes(s3, monkeypatch):
    monkeypatch.setattr(buckets, "_MOST_PARTS", 2)
    (store := open_store("s3://lab")).put("k", "state", [bytes(2**20)] * 13, 13 * 2**20)
    found = obstore.store.from_url("s3://lab", client_options={"allow_http": True}).head("k/state")
    assert found["e_tag"].endswith('-2"')
    with store.open("k", "state") as file:
        assert file.read() == bytes(13 * 2**20)


@pytest.fixture
def impatient(s3, monkeypatch):
    """A store that holds a record and a state, and that soon gives up a request."""
    store = open_store("s3://lab")
    store.swap("k", DATA, None)
    store.put("k", "state", [DATA], len(DATA))
    monkeypatch.setattr(buckets, "_REQUEST_SECONDS", 0.3)
    monkeypatch.setattr(buckets, "_LONGEST_PAUSE", 0.11)
    return open_store("s3://lab")


DATA = os.urandom(4000)


def test_a_download_that_outlasts_its_requests_goes_on_where_it_was(s3, impatient):
    s3.faults = [stall_after_a_part] * 3
    with impatient.open("k", "state") as file:
        assert file.read() == DATA and not s3.faults


def test_a_record_that_is_replaced_during_its_download_is_not_mixed_with_the_old(s3, impatient):
    version = impatient.version("k")

    def replace(front, env, start):
        impatient.swap("k", DATA[::-1], version)
        return front.app(env, start)

    s3.faults = [stall_after_a_part, replace]
    assert impatient.read("k")[0] == DATA[::-1]


def test_a_stalled_download_or_upload_ends(s3, impatient, monkeypatch):
    monkeypatch.setattr(buckets, "_OUTAGE_SECONDS", 0)
    s3.faults = [stall_after_a_part, *[stall] * 100]
    for act in (
        lambda: impatient.open("k", "state"),
        lambda: impatient.put("k", "other", [DATA], len(DATA)),
        lambda: impatient.swap("new", DATA, None),
    ):
        with pytest.raises(obstore.exceptions.GenericError, match="HTTP error"):
            act()


def test_a_large_upload_has_longer_than_a_request(s3, impatient, monkeypatch):
    def slow(front, env, start):
        env["wsgi.input"] = io.BytesIO(env["wsgi.input"].read(int(env.get("CONTENT_LENGTH") or 0)))
        time.sleep(0.4 * (env["REQUEST_METHOD"] == "PUT"))
        return front.app(env, start)

    monkeypatch.setattr(buckets, "_OUTAGE_SECONDS", 0)
    s3.faults = [slow] * 100
    impatient.put("large", "state", [bytes(2**20)], 2**20)
    impatient.swap("large", bytes(2**20), None)
    assert sorted(open_store("s3://lab").files("large")) == ["record", "state"]


def test_versions_are_compared_by_their_etags_alone(s3):
    def with_version_id(front, env, start):
        return front.app(
            env, lambda line, headers: start(line, [*headers, ("x-amz-version-id", "7")])
        )

    store, s3.faults = open_store("s3://lab"), [with_version_id]
    written = store.swap("k", b"one", None)
    assert written.generation == "7" and store.version("k") == written
    assert store.swap("k", b"two", written) != written
    with pytest.raises(Conflict):
        store.swap("k", b"three", written)


def test_an_obstore_that_deletes_the_wrong_object_is_refused(s3, monkeypatch):
    monkeypatch.setattr(obstore, "__version__", "0.9.0")
    with pytest.raises(dc.DceshError, match=r"pip install 'obstore>=0\.9\.1'$"):
        open_store("s3://lab")
