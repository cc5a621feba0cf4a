"""Which arguments and results are checked for lost changes, and the warnings that callers get."""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from types import CodeType, FrameType, FunctionType, MethodType
from typing import Any

from dcesh_ray._errors import DceshError, LostChangeWarning
from dcesh_ray._frames import Site, call_site, is_ours
from dcesh_ray.checks import repeats
from dcesh_ray.checks.changes import Snapshot, parameter_names
from dcesh_ray.checks.result_changes import Change, Reader, is_lost
from dcesh_ray.checks.shipped import ShippedWatch
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node import Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.messages import FOR_EFFECT
from dcesh_ray.node.request import RemoteRequest, Request
from dcesh_ray.node.steps import CallIn, CallOut, Step
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import Code, address_of
from dcesh_ray.shipping.definitions import Definition
from dcesh_ray.shipping.observer import observe
from dcesh_ray.shipping.pinned import definition_of_class

_FIRST_CALLS = 5
_MOST_REMEMBERED = 10_000
_MOST_CALLERS = 256


class Check:
    """One call's arguments, as they arrived."""

    def __init__(self, function: Any, args: Args, kwargs: Kwargs, parcel: Parcel) -> None:
        real = set(map(id, parcel.objects))
        self.function = function
        self._snapshots = {
            place: Snapshot(value, real) for place, value in (*enumerate(args), *kwargs.items())
        }
        self._count = len(args)

    def lost(self, result: Any) -> tuple[str, ...]:
        places = [place for place, before in self._snapshots.items() if before.is_lost(result)]
        names = parameter_names(self.function, self._count) if places else []
        return tuple(names[place] if isinstance(place, int) else str(place) for place in places)


class ChangeChecks:
    """Only a function's first calls are checked, and it is reported once."""

    def __init__(self) -> None:
        self._calls: Counter[object] = Counter()

    def start(
        self, code: object, function: Any, args: Args, kwargs: Kwargs, parcel: Parcel
    ) -> Check | None:
        key = _key(code, function)
        if self._calls[key] >= _FIRST_CALLS:
            return None
        if len(self._calls) > _MOST_REMEMBERED:
            self._calls.clear()
        self._calls[key] += 1
        is_python = "__dcesh__" not in getattr(function, "__globals__", ())
        try:
            return Check(function, args, kwargs, parcel) if is_python else None
        except Exception:  # an odd object is no reason for a call to fail
            return None

    def finish(self, code: object, check: Check, result: Any) -> tuple[str, ...]:
        """The parameters whose changes are lost."""
        try:
            lost = check.lost(result)
        except Exception:
            return ()
        key = _key(code, check.function)
        if lost and self._calls[key] <= _FIRST_CALLS:
            self._calls[key] = _FIRST_CALLS + 1
            return lost
        return ()


def _key(code: object, function: Any) -> object:
    """Objects and closures that share their code count as one function."""
    inner = function.__func__ if type(function) is MethodType else function
    is_pointer = type(code) is not tuple and type(inner) is FunctionType
    return (inner.__code__, inner.__code__.co_filename) if is_pointer else code


class LostChangeChecks(Step):
    """The step behind every `LostChangeWarning`. A node works without it."""

    def __init__(self, node: Node) -> None:
        self._node, self._arguments = node, ChangeChecks()
        self._is_driver = is_driver(node.node_id)
        self._shipped = ShippedWatch(node)
        observe(node, self._shipped)
        node.endpoint.reducer_finders.append(repeats.reducer_for)

    def on_tick(self, seconds: float) -> None:
        if dropped := repeats.take_dropped():
            self._node.collector.discard(dropped)

    def before_sending(self, call: CallOut, request: Request) -> None:
        if isinstance(request, RemoteRequest):
            if type(request.target) is Definition:
                self._shipped.warn_if_stale(request.target)
        elif request.method is None:
            callers = loaded_integrations().callers_for_effect
            if callers and not all(map(is_plain, request.args)) and call_site().module in callers:
                call.flags |= FOR_EFFECT
        elif self._is_driver:
            shape = address_of(request.target).info.shape
            is_own = shape.methods.get(request.method, -1) >= 0
            if is_own and (definition := definition_of_class(self._node, shape)) is not None:
                self._shipped.warn_if_stale(definition)

    def before_running(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        if type(parcel := call.message.payload) is not Parcel or call.thrown is not None:
            return
        if call.flags & FOR_EFFECT:
            call.notes[self] = Check(call.function, args, kwargs, parcel)
        elif parcel.size:
            call.notes[self] = self._arguments.start(call.code, call.function, args, kwargs, parcel)

    def after_running(self, call: CallIn, value: Any, error: Exception | None) -> None:
        if (check := call.notes.pop(self, None)) is None:
            return
        if not call.flags & FOR_EFFECT:
            given = value if error is None else (error.args, vars(error))
            call.remark = self._arguments.finish(call.code, check, given) or None
        elif error is None:
            call.remark = check.lost(value) or None

    def on_remark(self, call: CallOut) -> None:
        if issubclass(type(code := call.target), Code):
            # Each replica of a pool reports a function's lost changes, and the caller is told once.
            was_told, code.has_lost_changes = code.has_lost_changes, True
            if was_told:
                return
        if call.site is not None:
            is_fatal = bool(call.flags & FOR_EFFECT)
            report(call.name, locus_in(call.node_id), call.remark, call.site, is_fatal)

    def after_result(self, call: CallOut, value: Any) -> None:
        check_result(value, call.name, locus_in(call.node_id))


def report(
    function: str, locus: str, parameters: tuple[str, ...], site: Site, is_fatal: bool
) -> None:
    names = " and ".join(f"`{name}`" for name in parameters)
    message = (
        f"`{function}` changed its copy of {names} on `{locus}`, and the change is lost. Return "
        "it, pass dc.ref(...) (or dc.live(...) for a callback object), or make the function "
        "dc.anywhere(...) so that it runs where the original is"
    )
    if is_fatal:  # the change was all that the call was for
        raise DceshError(message)
    warnings.warn_explicit(message, LostChangeWarning, site.file, site.line, site.module)


class _Caller:
    """A function that makes remote calls, and what each of its calls does to the result."""

    def __init__(self, code: CodeType) -> None:
        self.code = code  # so that no other gets its id
        self.reader = Reader(code)
        self.changes: dict[tuple[int, str], list[Change]] = {}


_callers: dict[int, _Caller] = {}


def check_result(result: Any, function: str, locus: str) -> None:
    """Warns if the code that waited for `result`, a copy, is about to change it in vain."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and is_ours(frame.f_code):
        frame = frame.f_back
    if frame is None:
        return
    code, place = frame.f_code, (frame.f_lasti, function)
    try:
        if (caller := _callers.get(id(code))) is None:
            if len(_callers) >= _MOST_CALLERS:
                _callers.clear()
            caller = _callers[id(code)] = _Caller(code)
        if (changes := caller.changes.get(place)) is None:
            changes = caller.changes[place] = caller.reader.changes_after(*place)
        lost = changes and [change for change in changes if is_lost(change, result)]
    except Exception:  # odd code, or an odd object, is no reason for a call to fail
        return
    if lost:
        caller.changes[place] = []
        message = (
            f"this line changes the copy that `{function}` gave, and the original on `{locus}` "
            "stays as it is. Assign the changed copy back, or reach the original through an "
            "attribute, a dc.ref(...) of its own, or an item of dc.live(...)"
        )
        module = str(frame.f_globals.get("__name__"))
        warnings.warn_explicit(message, LostChangeWarning, code.co_filename, lost[0].line, module)
