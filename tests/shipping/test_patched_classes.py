"""A locus imports a module's class itself, and follows a patch that a test makes here."""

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


@pytest.mark.parametrize("first", [[], ["clean_up"], ["load"]])
def test_each_patch_is_followed_and_undone(app, first):
    assert [getattr(app, name)() for name in first] == ["real"] * len(first)
    for fake in ("one", "two"):
        with mock.patch.object(app.Bucket, "delete", lambda _, fake=fake: fake):
            assert app.clean_up() == app.use(app.Bucket()) == fake
        assert app.clean_up() == app.use(app.Bucket()) == "real"


def test_a_class_attribute_is_lent_both_ways(app, monkeypatch):
    monkeypatch.setattr(app.Bucket, "region", ["south"])

    @dc.at("A")
    def make():
        app.Bucket.made += 1
        app.Bucket.region.append("east")

    make(), make()
    assert (app.Bucket.made, app.Bucket.region) == (2, ["south", "east", "east"])


def test_a_mock_answers_and_counts_its_calls(app):
    with mock.patch.object(app.Bucket, "delete", return_value="mocked") as delete:
        assert app.clean_up() == "mocked"
    assert (delete.call_count, app.clean_up()) == (1, "real")


def test_a_module_that_is_imported_by_a_computed_name_is_followed(app):
    read = dc.at("A")(lambda name: importlib.import_module(name).Bucket.made)
    for made in (1, 2):
        app.Bucket.made = made
        assert read(app.__name__) == made


@pytest.mark.parametrize("before", [[], ["other"], ["clean_up"]])
@pytest.mark.parametrize("during", [["clean_up"], ["clean_up", "load"], ["load", "clean_up"]])
def test_replacing_the_whole_class_is_followed(app, before, during):
    class Fake:
        def delete(self):
            return "fake"

    assert [getattr(app, name)() for name in before] == ["real"] * len(before)
    with warnings.catch_warnings(action="error"), mock.patch.object(app, "Bucket", Fake):
        assert [getattr(app, name)() for name in during] == ["fake"] * len(during)
    assert app.clean_up() == app.load() == "real"


def test_a_function_that_is_replaced_before_the_first_call_is_followed(app):
    with mock.patch.object(app, "helper", lambda: "fake"):
        assert app.load() == "fake"
    assert app.load() == "real"
