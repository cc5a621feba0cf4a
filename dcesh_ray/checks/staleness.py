"""Warnings for the changes to a function's variables that never cross."""

from __future__ import annotations

import dis
import functools
import gc
import operator
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Container
from types import CodeType, SimpleNamespace
from typing import Any, NamedTuple

from dcesh_ray._errors import LostChangeWarning
from dcesh_ray._frames import warn_at_call_site
from dcesh_ray.checks.changes import State, has_changed, state_of
from dcesh_ray.integrations import loaded_integrations

#: Every call looks at this much of a global, at most.
_MOST_VALUES = 200
#: An array, a frame or a model counts as so many values.
_DATA_COST = 25
_CONTAINERS = (dict, list, set, tuple, deque, defaultdict, OrderedDict)


class Altered(NamedTuple):
    """A global of a module, which the driver has changed in place."""

    name: str
    value: Any
    outline: Outline


class Outline:
    """The containers, data and user's objects inside a global, as they were when it left."""

    def __init__(self, value: Any, modules: Container[str]) -> None:
        """The classes of those `modules` are the user's."""
        self._modules = modules
        self.draw(value)

    def draw(self, value: Any) -> None:
        self._states: list[tuple[Any, State]] = []
        self._holders: list[Any] = []
        self._large: list[Any] = []
        self._glances: list[Callable[[], object]] = []
        seen, waiting, budget = set(), deque([value]), _MOST_VALUES
        while waiting and budget > 0:
            obj = waiting.popleft()
            if id(obj) in seen:
                continue
            seen.add(id(obj))
            if (glance := _glance_at(obj)) is not None:
                self._glances.append(glance)
                self._states.append((obj, state_of(obj) or {}))
                budget -= _DATA_COST
                continue
            if (holder := _holder_of(obj, self._modules)) is None:
                continue
            budget -= 1
            if len(holder) > budget:
                self._large += [obj] if holder is obj else []
            elif (state := state_of(obj)) is not None:
                self._states.append((obj, state))
                self._holders.append(holder)
                waiting += state.values()
                budget -= len(holder)
        self._sizes = list(map(len, self._large))
        self._contents = gc.get_referents(*self._holders)
        self._glanced = list(map(operator.call, self._glances))

    def __bool__(self) -> bool:
        return bool(self._holders or self._large or self._glances)

    def has_changed(self) -> bool:
        try:
            return self._differs()
        except Exception:  # another thread may be changing it, and the call must not fail
            return False

    def _differs(self) -> bool:
        if self._large and list(map(len, self._large)) != self._sizes:
            return True
        now, before = gc.get_referents(*self._holders), self._contents
        glanced = list(map(operator.call, self._glances))
        is_same = len(now) == len(before) and all(map(operator.is_, now, before))
        if is_same and glanced == self._glanced:
            return False
        self._contents, self._glanced = now, glanced
        return any(has_changed(obj, state) for obj, state in self._states)


def _glance_at(obj: Any) -> Callable[[], object] | None:
    """For a library's data, whose contents the collector does not see."""
    integrations = loaded_integrations()
    for kind, fingerprint in integrations.fingerprints.items():
        if issubclass(type(obj), kind):
            make = integrations.glances.get(kind)
            return functools.partial(fingerprint, obj) if make is None else make(obj)
    return None


def _holder_of(obj: Any, modules: Container[str]) -> Any:
    """The container that has its contents. A library's objects are its own business."""
    kind = type(obj)
    if kind in _CONTAINERS:
        return obj
    if issubclass(kind, type):
        return gc.get_referents(vars(obj))[0] if obj.__module__ in modules else None
    is_plain = (
        kind is SimpleNamespace or kind.__module__ in modules or kind.__module__ == "argparse"
    )
    return object.__getattribute__(obj, "__dict__") if is_plain and kind.__dictoffset__ else None


def warn_of_global(name: str, function: str) -> None:
    warn_at_call_site(
        f"the global `{name}` was changed in place, but `{function}` goes on using the copy that "
        "its locus already has. Bind the name to a new object, pass it as an argument, or make "
        "it a dc.ref(...)",
        LostChangeWarning,
    )


def warn_of_module_global(name: str, function: str) -> None:
    warn_at_call_site(
        f"your code changes `{name}` in place, but `{function}` uses the one that its locus has. "
        f"Assign a new object, as in `{name} = ...`, pass it as an argument, or make the change "
        "in a function that runs there",
        LostChangeWarning,
    )


def warn_of_nonlocals(code: CodeType, function: str) -> None:
    if names := _assigned(code):
        warn_at_call_site(
            f"`{function}` assigns its copy of `{min(names)}`, and the change is lost after each "
            "call. Return the value, or keep it in a global, a pinned class or a dc.ref(...)",
            LostChangeWarning,
        )


@functools.lru_cache(maxsize=4096)
def _assigned(code: CodeType) -> frozenset[str]:
    """Those of its captured variables that it assigns, also from a function inside it."""
    if not code.co_freevars:
        return frozenset()
    names = {i.argval for i in dis.get_instructions(code) if i.opname == "STORE_DEREF"}
    nested = (_assigned(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(names.union(*nested).intersection(code.co_freevars))
