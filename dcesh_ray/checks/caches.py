"""Telling an object's state from its caches, which change when the object is merely read.

There are two kinds of evidence. The class's code shows which private attributes are filled on the
way to an answer. And a class that chooses what to pickle has said itself what its state is.
Where the evidence is unclear, an attribute counts as a cache, as a false warning does more harm.
"""

from __future__ import annotations

import functools
import io
import pickle
import re
import sys
import weakref
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from dcesh_ray._frames import is_installed
from dcesh_ray.checks.bytecode import Instruction, change_to, steps_of
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.shipping.code_walk import parts_of

_CACHE_NAME = re.compile("cache|memo(?!ry)|lazy", re.IGNORECASE)
_FILLING = frozenset({"__setitem__", "setdefault", "update", "append", "extend", "add"})
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_CONSTRUCTORS = ("__new__", "__init__", "__post_init__", "__setstate__")
_PICKLING = ("__reduce_ex__", "__reduce__", "__getstate__")
_MOST_PICKLED_BYTES = 64_000


def is_a_cache(kind: type, name: str) -> bool:
    """Tell whether the private attribute `name` is a cache, so that nothing inside it counts."""
    return bool(_CACHE_NAME.search(name)) or name in _habits_of(kind).filled_by_queries


def is_assigned_as_state(kind: type, name: str, was_unset: bool) -> bool:
    """Tell whether a new value for a private attribute is a change of state, as in a counter."""
    if _origin_of(kind) != "user" or is_a_cache(kind, name):
        return False
    habits = _habits_of(kind)
    return name in habits.assigned and not (was_unset and name in habits.tested)


def is_of_a_library(kind: type) -> bool:
    """Tell whether `kind` belongs to an installed package, and not to Python or to the user."""
    return _origin_of(kind) == "library"


def _origin_of(kind: type) -> str:
    name = str(kind.__module__)
    file = getattr(sys.modules.get(name), "__file__", None)
    if name == "__main__" or (isinstance(file, str) and is_users_file(file)):
        return "user"
    if name.partition(".")[0] in sys.stdlib_module_names:
        return "python"
    return "user" if file is None else "library"  # A locus may mirror a module, not import it.


@functools.lru_cache(maxsize=4096)
def is_users_file(file: str) -> bool:
    return not is_installed(file)


# What a class's code shows


class _Method(NamedTuple):
    #: Every attribute and global that it names.
    names: frozenset[str]
    #: The attributes that it assigns, and those that it gives a value or an item.
    assigned: frozenset[str]
    filled: frozenset[str]
    #: Whether it returns something that it has computed.
    is_a_query: bool
    #: Whether it tests anything, as it must to find out that a cache is empty.
    has_a_test: bool


class _Habits(NamedTuple):
    """What the methods of a class do to the attributes of an instance, once it has been made."""

    assigned: set[str]
    #: Those that a method with a test names.
    tested: set[str]
    #: Those that a query fills after a test, by itself or through private methods.
    filled_by_queries: set[str]


_habits: weakref.WeakKeyDictionary[type, _Habits] = weakref.WeakKeyDictionary()


def _habits_of(kind: type) -> _Habits:
    return _habits.get(kind) or _habits.setdefault(kind, _read_class(kind))


def _read_class(kind: type) -> _Habits:
    methods = [(name, _read_method(code)) for name, code in _code_of_methods(kind)]
    habits = _Habits(set(), set(), set())
    for _, method in methods:
        habits.assigned.update(method.assigned)
        habits.tested.update(method.names if method.has_a_test else ())
        if method.is_a_query:
            reached = [method]
            for each in reached:
                helpers = (m for name, m in methods if name.startswith("_") and name in each.names)
                reached += [helper for helper in helpers if helper not in reached]
            if any(each.has_a_test for each in reached):
                habits.filled_by_queries.update(*(each.filled for each in reached))
    return habits


def _code_of_methods(kind: type) -> Iterator[tuple[str, CodeType]]:
    members = [item for base in kind.__mro__[:-1] for item in vars(base).items()]
    for name, member in members:
        members += [(name, part) for part in parts_of(member).values() if part is not None]
        if type(member) is FunctionType and name not in _CONSTRUCTORS:
            yield name, member.__code__


@functools.lru_cache(maxsize=4096)
def _read_method(code: CodeType) -> _Method:
    steps = steps_of(code)
    assigned: set[str] = set()
    filled: set[str] = set()
    is_a_query, has_a_test = False, "setdefault" in code.co_names
    for index, (name, argument, *_) in enumerate(steps):
        before = steps[index - 1]
        if name == "STORE_ATTR":
            assigned.add(argument)
            filled.update(() if _is_blank(steps[index - 2]) else [argument])
        elif name == "LOAD_ATTR" and argument.startswith("_") and _is_filled(steps, index):
            filled.add(argument)
        elif name == "RETURN_VALUE":
            is_self = before.name == "LOAD_FAST" and before.argument in code.co_varnames[:1]
            is_a_query |= not (is_self or before.name in _CONSTANTS)
        elif "_IF_" in name:
            # The end of a `with` block has a test of its own, which is not the method's.
            has_a_test |= all(s.name != "WITH_EXCEPT_START" for s in steps[index - 2 : index])
    names = frozenset(code.co_names)
    return _Method(names, frozenset(assigned), frozenset(filled), is_a_query, has_a_test)


def _is_blank(step: Instruction) -> bool:
    """Tell whether a step gives None or an empty container, which resets an attribute."""
    is_empty = step.name.startswith("BUILD_") and not step.argument
    return is_empty or step[:2] == ("LOAD_CONST", None)


def _is_filled(steps: list[Instruction], index: int) -> bool:
    """Tell whether what step `index` gives gets an item, directly or under a local name."""
    uses = [index]
    if (alias := steps[index + 1]).name == "STORE_FAST":
        uses = [at for at, step in enumerate(steps) if step[:2] == ("LOAD_FAST", alias.argument)]
    changes = (change_to(steps, at, is_item=True) for at in uses)
    return any(change is not None and change.method in _FILLING for change in changes)


# What a class pickles


def pickles_itself(kind: type) -> bool:
    """Tell whether `kind` has Python code that chooses what a copy takes along."""
    return not issubclass(kind, type) and any(
        type(getattr(kind, hook, None)) is FunctionType for hook in _PICKLING
    )


def pickle_of(obj: Any, opaque: tuple[type, ...]) -> bytes | None:
    """Pickle `obj`, only to compare the bytes. Return None if it is large or will not pickle."""
    file = _SmallFile()
    try:
        _Comparer(file, (FunctionType, *opaque)).dump(obj)
    except Exception:
        return None
    return file.getvalue()


class _SmallFile(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_PICKLED_BYTES:
            raise OverflowError
        return super().write(data)


class _Comparer(pickle.Pickler):
    """Writes an id in place of each `opaque` object, and a sample in place of an array."""

    def __init__(self, file: io.BytesIO, opaque: tuple[type, ...]) -> None:
        super().__init__(file, 5)
        self._opaque = opaque

    def reducer_override(self, obj: Any) -> Any:
        if obj is not slice and issubclass(type(obj), self._opaque):
            return slice, (id(obj),)
        for base, fingerprint in loaded_integrations().fingerprints.items():
            if issubclass(type(obj), base):
                return slice, (fingerprint(obj),)
        return NotImplemented
