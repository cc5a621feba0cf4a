"""Refuses code that changes a call's result, a copy, as if it were the original.

`r["tags"].append(x)` can only be meant for the original. So can a change to a result that is never
read, or to one that its home keeps and that is never used as a whole.
The caller's bytecode shows all three.
"""

from __future__ import annotations

import builtins
import gc
import inspect
import itertools
import logging
import sys
from collections import deque
from collections.abc import Iterator
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

from dcesh_ray._errors import TransferError
from dcesh_ray._frames import PACKAGE
from dcesh_ray.checks.bytecode import (
    ITEM,
    READS,
    Change,
    callee_of,
    caller_of,
    change_to,
    index_at,
    is_in_place,
    steps_of,
    taker_of,
)
from dcesh_ray.handles import Job
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node.steps import CallOut, Step
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import is_data, is_immutable
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import ByReference, Proxy, StandIn, Sturdy

NO_COPIES = (type, ModuleType, logging.Logger, Proxy, ByReference, StandIn, Sturdy, Job)
_NO_PARTS = (*NO_COPIES, FunctionType)

#: A loop over a call of one of these may get other items than its arguments gave.
_COMPILED = frozenset({*vars(builtins), *vars(itertools), None})
_LOADS = {"STORE_FAST": "LOAD_FAST", "STORE_NAME": "LOAD_NAME"}
_MOST_ITEMS, _MOST_CALLERS = 100, 256


_readers: dict[int, _Reader] = {}


class ResultChecks(Step):
    def after_result(self, call: CallOut, value: Any, parcel: Parcel) -> None:
        """Raise if the code that waited for `value`, a copy, is about to change it in vain."""
        # `setdefault` gives the caller's own object back, but has kept a copy of it.
        if parcel.has_lent_data and not call.name.endswith(".setdefault"):
            return
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
            frame = frame.f_back
        # A generator's own variable holds what it has yielded.
        holders = 0 if call.name.startswith(("generator.", "async_generator.")) else parcel.holders
        try:
            lost = frame and _lost_changes(frame, call.name, value, holders)
        except Exception:  # Odd code, or an odd object, is no reason for a call to fail.
            return
        if lost:
            raise TransferError(
                f"`{call.name}` has run and given a copy. Line {lost[0].line} would change that "
                f"copy, and leave the original on `{locus_in(call.node_id)}` as it is. Assign the "
                "changed copy back, or reach the original through an attribute, a dc.ref(...) of "
                "its own, or an item of dc.live(...)"
            )


def _lost_changes(frame: FrameType, function: str, result: Any, holders: int) -> list[Change]:
    if (reader := _readers.get(id(frame.f_code))) is None:
        if len(_readers) >= _MOST_CALLERS:
            _readers.clear()
        reader = _readers[id(frame.f_code)] = _Reader(frame.f_code)
    changes = reader.changes_after(frame.f_lasti, function, holders > 0)
    if changes and holders and holders <= _references_within(result):
        changes = reader.changes_after(frame.f_lasti, function, False)
    return [change for change in changes if _is_lost(change, result)]


def _references_within(value: Any) -> int:
    """Count the references to a value that its own parts hold, as a tree's children may."""
    count, seen, level = 0, {id(value)}, [value]
    while level := gc.get_referents(*level):
        count += sum(part is value for part in level)
        fresh = {id(part): part for part in level if id(part) not in seen}
        seen.update(fresh)
        level = [part for part in fresh.values() if not issubclass(type(part), _NO_PARTS)]
    return count


class _Reader:
    """Reads what one function does to the results of its calls."""

    def __init__(self, code: CodeType) -> None:
        self._code = code  # While we hold it, no other code gets its id.
        self._steps = steps_of(code)
        #: What `changes_after` has found, by its arguments.
        self._changes: dict[tuple[int, str, bool], list[Change]] = {}

    def changes_after(self, offset: int, callee: str, is_item: bool) -> list[Change]:
        """List the changes to the result of the call of `callee` that is made at `offset`.

        The result `is_item` if something at its home still holds the original.
        """
        if (found := self._changes.get(place := (offset, callee, is_item))) is None:
            found = self._changes[place] = self._read(*place)
        return found

    def _read(self, offset: int, callee: str, is_item: bool) -> list[Change]:
        steps, method = self._steps, callee.rpartition(".")[2]
        index = index_at(steps, offset)
        if steps[index].name == "FOR_ITER":
            return self._in_loop(index, is_item) if method == "__next__" else []
        if (change := change_to(steps, index, is_item)) is not None:
            found = [change]
        else:  # Only a local is followed, as a notebook's next cell may assign a global back.
            is_local = steps[index + 1].name == "STORE_FAST"
            found = self._through_variable(index + 1, is_item) if is_local else []
        # A compiled function, such as `max` with a key, may have made the call, and not this step.
        names = (method, "next") if method == "__next__" else (method,)
        return found if found and callee_of(steps, index) in names else []

    def _in_loop(self, index: int, is_item: bool) -> list[Change]:
        """List the changes that the `for` loop at step `index` makes to each of its items."""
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
            index, pairs = index + 2, pairs + 1  # The item follows a number or a key.
        # A plain name may hold a `zip`, whose second items come from some other iterable.
        if not is_counted <= pairs <= is_counted + is_call:
            return []
        found = self._through_variable(index + 1, is_item)
        return [c._replace(path=(ITEM,) * (pairs - is_counted) + c.path) for c in found]

    def _through_variable(self, index: int, is_item: bool) -> list[Change]:
        """List the changes to the variable that step `index` assigns, up to its next assignment.

        There are none if the variable has any other use, as the copy may then be wanted.
        """
        steps = self._steps
        store = name, variable = steps[index][:2]
        loads = [at for at, step in enumerate(steps) if step[:2] == (_LOADS.get(name), variable)]
        changes = {at: change_to(steps, at, is_item) for at in loads}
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
        return (name, above) in READS


def _is_lost(change: Change, result: Any) -> bool:
    """Tell whether `change` can affect only `result`, unlike a write through a database client."""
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
    """Yield all that one step into `obj` may give. `NotImplemented` stands for anything."""
    if issubclass(type(obj), loaded_integrations().data_types):
        yield obj  # A row or a `loc` is as much a copy as the whole.
    elif name == ITEM and _is_container(obj):
        yield from itertools.islice(obj.values() if isinstance(obj, dict) else obj, _MOST_ITEMS)
    elif obj is NotImplemented or issubclass(type(obj), NO_COPIES):
        yield NotImplemented
    elif name != ITEM and name in (own := getattr(obj, "__dict__", {})):
        yield own[name]
    elif hasattr(type(obj), name) and not issubclass(type(obj), str | bytes):
        yield NotImplemented


def _only_changes_itself(obj: Any, change: Change) -> bool:
    kind = type(obj)
    if obj is NotImplemented or issubclass(kind, NO_COPIES):
        return False
    if issubclass(kind, loaded_integrations().data_types):
        return change.method in ("__setitem__", "__setattr__") or is_in_place(change.method)
    if change.method == "__setattr__":
        member = inspect.getattr_static(kind, change.attribute, None)
        has_setter = hasattr(member, "__set__") and not inspect.ismemberdescriptor(member)
        return not has_setter and type(kind.__setattr__) is not FunctionType
    return _is_container(obj)
