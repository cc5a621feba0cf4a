"""Noticing code that changes a call's result, a copy, as if it were the original.

`r["tags"].append(x)` can only be meant for the original. So can a change to a result that is never
read, or to a container's item that is never used as a whole. The caller's bytecode shows all three.
"""

from __future__ import annotations

import builtins
import inspect
import itertools
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from dcesh_ray.checks.bytecode import callee_of, caller_of, index_at, steps_of, taker_of
from dcesh_ray.checks.changes import NO_COPIES
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.kinds import is_data, is_immutable

_FOR_EFFECT = frozenset(
    {
        *("append", "appendleft", "extend", "extendleft", "insert", "remove", "add", "discard"),
        *("update", "subtract", "clear", "sort", "reverse", "rotate", "move_to_end"),
    }
)
#: On a fresh result, these are just ways to read it.
_FOR_VALUE = frozenset({"pop", "popleft", "popitem", "setdefault"})
#: Calls whose result is still in its container at home.
_GIVING_ITEMS = frozenset(
    {
        *(f"{kind}.__getitem__" for kind in ("list", "tuple", "deque")),
        *(f"{kind}_iterator.__next__" for kind in ("list", "tuple", "_deque", "odict")),
        *("dict_valueiterator.__next__", "dict_itemiterator.__next__"),
        *(
            f"{kind}.{method}"
            for kind in ("dict", "defaultdict", "OrderedDict")
            for method in ("__getitem__", "get", "setdefault")
        ),
    }
)
#: Steps on an item, each with the number of values that lie above the container.
_READS = {("BINARY_SUBSCR", 1), ("BINARY_SLICE", 2)}
_WRITES = {("STORE_SUBSCR", 1), ("DELETE_SUBSCR", 1), ("STORE_SLICE", 2)}
#: What these give to a loop need not be what their arguments gave them.
_COMPILED = frozenset({*vars(builtins), *vars(itertools), None})
_LOADS = {"STORE_FAST": "LOAD_FAST", "STORE_NAME": "LOAD_NAME"}
_ITEM, _MOST_ITEMS = "__getitem__", 100


class Change(NamedTuple):
    #: The way from the result to what is changed: names of attributes, and `_ITEM`.
    path: tuple[str, ...]
    method: str
    line: int
    #: The one that `__setattr__` sets.
    attribute: str = ""


class Reader:
    """Of one function."""

    def __init__(self, code: CodeType) -> None:
        self._steps = steps_of(code)

    def changes_after(self, offset: int, callee: str) -> list[Change]:
        """What the code does to the result of the call of `callee` that it makes at `offset`."""
        steps, method = self._steps, callee.rpartition(".")[2]
        index, is_item = index_at(steps, offset), callee in _GIVING_ITEMS
        step, before = steps[index], steps[index - 1]
        if step.name == "FOR_ITER":
            return self._in_loop(index, is_item) if method == "__next__" else []
        is_slice = "SLICE" in step.name + before.name or type(before.argument) is slice
        is_item = is_item and not is_slice
        if (change := self._follow(index, is_item)) is not None:
            found = [change]
        else:  # a notebook's next cell may assign a global back
            is_local = steps[index + 1].name == "STORE_FAST"
            found = self._through_variable(index + 1, is_item) if is_local else []
        # A compiled function, such as `max` with a key, may have made the call, and not this step.
        names = (method, "next") if method == "__next__" else (method,)
        return found if found and callee_of(steps, index) in names else []

    def _follow(self, index: int, is_item: bool) -> Change | None:
        steps = self._steps
        path: tuple[str, ...] = ()
        while True:
            index, above = taker_of(steps, index)
            name, argument, _, _, line = steps[index]
            after = steps[min(index + 1, len(steps) - 1)]
            # An augmented assignment begins by copying its target.
            if (name, above) in _WRITES or (above and name == after.name == "COPY"):
                return Change(path, "__setitem__", line)
            if not above and name in ("STORE_ATTR", "DELETE_ATTR"):
                return Change(path, "__setattr__", line, argument)
            if not above and (name, after.name) == ("COPY", "LOAD_ATTR"):
                return Change(path, "__setattr__", line, after.argument)
            if (name, above) in _READS:
                path += (_ITEM,)
            elif (name, above) != ("LOAD_ATTR", 0):
                return None
            elif (call := caller_of(steps, index)) is None:
                path += (argument,)
            else:
                is_in_place = _is_in_place(argument) and steps[call + 1].name == "POP_TOP"
                is_change = argument in _FOR_EFFECT or (is_item and argument in _FOR_VALUE)
                return Change(path, argument, line) if is_change or is_in_place else None

    def _in_loop(self, index: int, is_item: bool) -> list[Change]:
        steps, source = self._steps, index - 2
        is_counted = callee_of(steps, source) == "enumerate" and steps[source].argument == 1
        source -= is_counted
        is_call = steps[source].name == "CALL"
        if steps[index - 1].name != "GET_ITER" or (
            is_call and callee_of(steps, source) in _COMPILED
        ):
            return []
        pairs = 0
        while steps[index + 1][:2] == ("UNPACK_SEQUENCE", 2) and steps[index + 2].name in _LOADS:
            index, pairs = index + 2, pairs + 1  # the second, after a number or a key
        # Under a plain name there may be a `zip`, whose second item is another's.
        if not is_counted <= pairs <= is_counted + is_call:
            return []
        found = self._through_variable(index + 1, is_item)
        return [c._replace(path=(_ITEM,) * (pairs - is_counted) + c.path) for c in found]

    def _through_variable(self, index: int, is_item: bool) -> list[Change]:
        """The changes up to its next assignment, unless it has some other use anywhere."""
        steps = self._steps
        store = name, variable = steps[index][:2]
        loads = [at for at, step in enumerate(steps) if step[:2] == (_LOADS.get(name), variable)]
        changes = {at: self._follow(at, is_item) for at in loads}
        if not all(changes[at] or (is_item and self._reads_a_part(at)) for at in loads):
            return []
        end = next(
            (at for at in range(index + 1, len(steps)) if steps[at][:2] == store), len(steps)
        )
        return [change for at, change in changes.items() if change and index < at < end]

    def _reads_a_part(self, index: int) -> bool:
        index, above = taker_of(self._steps, index)
        name, argument = self._steps[index][:2]
        if (name, above) == ("LOAD_ATTR", 0):
            return argument == "get" or not caller_of(self._steps, index)
        return (name, above) in _READS


def _is_in_place(method: str) -> bool:
    """By the names of arrays' and tensors' methods."""
    return method == "fill" or (method.endswith("_") and not method.startswith("_"))


def is_lost(change: Change, result: Any) -> bool:
    """Whether it can change nothing but `result`, unlike a write to a copy of a database client."""
    found = [result]
    for name in change.path:
        found = [part for obj in found for part in _parts(obj, name)]
    targets = [obj for obj in found if obj is NotImplemented or _takes(obj, change.method)]
    return bool(targets) and all(_only_changes_itself(obj, change) for obj in targets)


def _takes(obj: Any, method: str) -> bool:
    return hasattr(type(obj), method) and not is_immutable(obj)


def _is_container(obj: Any) -> bool:
    return issubclass(type(obj), dict | list | tuple | set | deque | bytearray) and is_data(obj)


def _parts(obj: Any, name: str) -> Iterator[Any]:
    """All that it may be, as keys are not known. `NotImplemented` stands for anything."""
    if issubclass(type(obj), loaded_integrations().data_types):
        yield obj  # a row or a `loc` is as much a copy as the whole
    elif name == _ITEM and _is_container(obj):
        yield from itertools.islice(obj.values() if isinstance(obj, dict) else obj, _MOST_ITEMS)
    elif obj is NotImplemented or issubclass(type(obj), NO_COPIES):
        yield NotImplemented
    elif name != _ITEM and name in (own := getattr(obj, "__dict__", {})):
        yield own[name]
    elif hasattr(type(obj), name) and not issubclass(type(obj), str | bytes):
        yield NotImplemented


def _only_changes_itself(obj: Any, change: Change) -> bool:
    kind = type(obj)
    if obj is NotImplemented or issubclass(kind, NO_COPIES):
        return False
    if issubclass(kind, loaded_integrations().data_types):
        return change.method in ("__setitem__", "__setattr__") or _is_in_place(change.method)
    if change.method == "__setattr__":
        member = inspect.getattr_static(kind, change.attribute, None)
        has_setter = hasattr(member, "__set__") and not inspect.ismemberdescriptor(member)
        return not has_setter and type(kind.__setattr__) is not FunctionType
    return _is_container(obj)
