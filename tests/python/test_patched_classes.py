"""A locus imports a module's class itself, so a patch that a test makes here gives a warning."""

import importlib
import sys
import warnings
from unittest import mock

import pytest

import dcesh_ray as dc

SOURCE = """
import dcesh_ray as dc

class Bucket:
    region, made = ["north"], 0
    def delete(self): return "real"

def helper(): return Bucket().delete()

@dc.at("A")
def clean_up(): return helper()

@dc.at("A")
def use(thing): return thing.delete()

@dc.at("A")
def other(): return "real"

@dc.at("A")
def load(): return __import__(__name__).helper()
"""


@pytest.fixture
def app(net, tmp_path, monkeypatch):
    name = f"patched_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module(name)
    del sys.modules[name]


def warned_of(call):
    """Return the members that two calls warn of."""
    with warnings.catch_warnings(record=True, action="always") as told:
        assert call() == call() == "real"
    assert all(each.category is dc.LostChangeWarning for each in told)
    return [str(each.message).split("`")[1].partition(".")[2] for each in told]


@pytest.mark.needs_processes("modules")
def test_each_patch_warns_once_also_before_the_first_call(app):
    for _ in range(2):
        with mock.patch.object(app.Bucket, "delete", len):
            assert warned_of(app.other) == []
            assert warned_of(app.clean_up) == ["Bucket.delete"]
    assert warned_of(app.clean_up) == []


@pytest.mark.needs_processes("modules")
def test_a_monkeypatch_warns_and_the_classs_own_changes_do_not(app, monkeypatch):
    for app.Bucket.made in range(3):
        assert warned_of(app.clean_up) == []
    monkeypatch.setattr(app.Bucket, "region", ["south"])
    assert warned_of(app.clean_up) == ["Bucket.region"]


@pytest.mark.needs_processes("modules")
def test_an_argument_of_a_patched_class_warns(app):
    with mock.patch.object(app.Bucket, "delete"):
        assert warned_of(lambda: app.use(app.Bucket())) == ["Bucket.delete"]


@pytest.mark.parametrize("before", [[], ["other"], ["clean_up"]])
@pytest.mark.parametrize("during", [["clean_up"], ["clean_up", "load"], ["load", "clean_up"]])
def test_replacing_the_whole_class_is_followed(app, before, during):
    class Fake:
        def delete(self):
            return "fake"

    assert [getattr(app, name)() for name in before] == ["real"] * len(before)
    with warnings.catch_warnings(action="error"), mock.patch.object(app, "Bucket", Fake):
        assert [getattr(app, name)() for name in during] == ["fake"] * len(during)
    assert warned_of(app.clean_up) == warned_of(app.load) == []


def test_a_function_that_is_replaced_before_the_first_call_is_followed(app):
    with mock.patch.object(app, "helper", lambda: "fake"):
        assert app.load() == "fake"
    assert app.load() == "real"
