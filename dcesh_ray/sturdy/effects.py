"""Finds out whether a call that returns None has changed a rebuilt object, and can undo that.

Such a call is made for its effect, which one replica alone would have. To compare, all that the
object holds is copied first. So a method that has ever returned a value is left alone.
"""

from __future__ import annotations

import dis
import functools
import inspect
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.ledger import Ledger, Search
from dcesh_ray.loans.watch import Watch
from dcesh_ray.serialize.endpoint import NodeId


class Before:
    """An object as it is now."""

    def __init__(self, obj: Any) -> None:
        #: Whether it had changed before the latest pause. That can no longer be undone.
        self._obj, self._had_changed = obj, False
        self.go_on()

    def pause(self) -> None:
        """Leave out the changes from now until `go_on`."""
        self._had_changed = self.has_changed()

    def go_on(self) -> None:
        self._ledger = Ledger((NodeId(""), -1))
        search = Search(self._ledger)
        search.enters_homebound = True
        self._watch = Watch(self._ledger, search.run([self._obj]).found)

    def has_changed(self) -> bool:
        return self._had_changed or bool(self._watch.changed())

    def restore(self) -> bool:
        """Put the object back as it was. Return whether that has worked."""
        for key, obj in self._ledger.at(self._watch.changed()).items():
            with suppress(Exception):
                form = form_of(obj)
                form.write(obj, form.diff(form.read(obj), self._ledger.looks[key]))
        return not self.has_changed()


def may_be_a_procedure(obj: Any, function: Any) -> bool:
    """Tell from its code whether a method of `obj` is one that returns None."""
    function = inspect.unwrap(getattr(function, "__func__", function))
    if type(function) is not FunctionType:
        return True
    if _returns_only_none(function.__code__):
        return True
    members = (getattr(type(obj), name, None) for name in function.__code__.co_names)
    is_last = _ends_in_a_call(function.__code__)
    return is_last and any(
        type(m) is FunctionType and _returns_only_none(m.__code__) for m in members
    )


@functools.lru_cache(maxsize=1024)
def _before_returns(code: CodeType) -> tuple[tuple[str, Any], ...]:
    """List the instruction that gives each of the values which `code` can return."""
    steps = list(dis.get_instructions(code))
    found = [(s.opname, s.argval) for s, after in pairwise(steps) if after.opname == "RETURN_VALUE"]
    return *found, *(("LOAD_CONST", s.argval) for s in steps if s.opname == "RETURN_CONST")


def _returns_only_none(code: CodeType) -> bool:
    if code.co_flags & (inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR):
        return False
    # Leaving a `with` block or a loop comes between `return x` and its instruction, never None's.
    return all(each == ("LOAD_CONST", None) for each in _before_returns(code))


def _ends_in_a_call(code: CodeType) -> bool:
    return any(name.startswith("CALL") for name, _ in _before_returns(code))
