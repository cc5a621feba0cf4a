"""CPython's private parts are named in one file, and do there what the package relies on."""

import ast
import functools
import logging
import threading
from collections import abc

import pytest

from dcesh_ray import _cpython
from tests.test_layers import TREES, layer_of

PRIVATE = {
    *("pythonapi", "_current_frames", "_current_exceptions", "_signal", "_initializing"),
    *("_get_running_loop", "_set_running_loop", "_enter_task", "_leave_task"),
    *("_daemonic", "_allocate_lock", "_threading_atexits", "_run_exitfuncs"),
    *("_lru_cache_wrapper", "_slotnames", "_done_callbacks"),
}


def names_in(tree):
    for node in ast.walk(tree):
        for field in ("attr", "name", "arg", "value"):
            if isinstance(name := getattr(node, field, None), str):
                yield name


# `transports` has a folder of its own for private parts.
@pytest.mark.parametrize("layer", sorted(set(map(layer_of, TREES)) - {"_cpython", "transports"}))
def test_only_one_file_names_the_private_parts(layer):
    trees = {module: tree for module, tree in TREES.items() if layer_of(module) == layer}
    found = {module: PRIVATE.intersection(names_in(tree)) for module, tree in trees.items()}
    assert {module: names for module, names in found.items() if names} == {}


def test_setting_any_level_empties_the_level_cache():
    _cpython.LEVEL_CACHE[-2] = False
    logging.getLogger(__name__).setLevel(logging.NOTSET)
    assert -2 not in _cpython.LEVEL_CACHE


def test_classes_have_the_flags_and_slots_that_are_expected():
    class Slotted:
        __slots__ = ("one",)

    assert list.__flags__ & _cpython.SEQUENCE_FLAG
    assert abc.Mapping.__flags__ & _cpython.MAPPING_FLAG
    kinds = _cpython.IMMUTABLE_FLAG | _cpython.HEAP_TYPE_FLAG
    assert int.__flags__ & kinds == _cpython.IMMUTABLE_FLAG
    assert Slotted.__flags__ & kinds == _cpython.HEAP_TYPE_FLAG
    assert _cpython.slot_names(Slotted) == ["one"]
    assert type(functools.cache(len)) is _cpython.LruCacheWrapper


def test_the_exception_that_a_thread_handles_is_seen():
    assert _cpython.exception_handled_by(threading.get_ident()) is None
    try:
        raise (error := ValueError())
    except ValueError:
        assert _cpython.exception_handled_by(threading.get_ident()) is error


def test_a_finalizer_that_was_run_by_hand_does_not_run_again():
    ran = []

    class Noting:
        def __del__(self):
            ran.append(True)

    _cpython.finalize(Noting())
    assert ran == [True]
