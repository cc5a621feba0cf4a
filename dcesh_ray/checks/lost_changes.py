"""The step that runs the lost-change checks at the right moments of a call.

before sending     globals and classes that changed after they left    shipped.py
while packing      a generator that is sent again as it was            repeats.py
around the callee  an argument's copy that the function changed        arguments.py
after the result   a result's copy that the caller is about to change  result_changes.py
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from dcesh_ray._errors import DceshError, LostChangeWarning
from dcesh_ray._frames import call_site
from dcesh_ray.checks import repeats
from dcesh_ray.checks.arguments import Arguments, FirstCalls
from dcesh_ray.checks.result_changes import check_result
from dcesh_ray.checks.shipped import Shipped
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node import Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.messages import FOR_EFFECT
from dcesh_ray.node.request import ApplRequest, Request
from dcesh_ray.node.steps import CallIn, CallOut, Step
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.pointers import Code, address_of
from dcesh_ray.shipping.definitions import Definition
from dcesh_ray.shipping.observer import observe
from dcesh_ray.shipping.pinned import definition_of_class


class LostChangeChecks(Step):
    """The step that warns of lost changes. A node works without it."""

    def __init__(self, node: Node) -> None:
        self._node, self._is_driver = node, is_driver(node.node_id)
        self._first_calls, self._shipped = FirstCalls(), Shipped(node)
        observe(node, self._shipped)
        node.endpoint.reducer_finders.append(self._on_copying)

    def before_sending(self, call: CallOut, request: Request) -> None:
        if type(code := request.target) is Definition:
            if code.may_go_stale or self._shipped.modules.are_known:
                self._shipped.warn_if_stale(code)
        elif type(request) is not ApplRequest:
            return
        elif request.method is None:
            # A library may call a callback only for its effect, as `Module.apply` does.
            callers = loaded_integrations().callers_for_effect
            if callers and not all(map(is_plain, request.args)) and call_site().module in callers:
                call.flags |= FOR_EFFECT
        elif self._is_driver:
            shape = address_of(request.target).info.shape
            is_own = shape.methods.get(request.method, -1) >= 0
            if is_own and (definition := definition_of_class(self._node, shape)) is not None:
                self._shipped.warn_if_stale(definition)

    def _on_copying(self, kind: type) -> Callable[[Any], Any] | None:
        """Check a type whose instances are being packed, and return its reducer if it needs one."""
        self._shipped.modules.warn_of_patches(kind)
        return repeats.reduce if repeats.has_position(kind) else None

    def after_unpacking(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        if call.thrown is not None:
            return
        parcel = call.message.payload
        if call.flags & FOR_EFFECT:
            call.notes[self] = Arguments(call.function, args, kwargs, parcel)
        elif parcel.size:
            call.notes[self] = self._first_calls.start(
                call.code, call.function, args, kwargs, parcel
            )

    def after_running(self, call: CallIn, value: Any, error: Exception | None) -> None:
        if (arguments := call.notes.pop(self, None)) is None:
            return
        if not call.flags & FOR_EFFECT:
            given = value if error is None else (error.args, vars(error))
            call.remark = self._first_calls.finish(call.code, arguments, given) or None
        elif error is None:
            call.remark = arguments.lost(value) or None

    def on_remark(self, call: CallOut) -> None:
        if issubclass(type(code := call.target), Code):
            # Each replica of a pool reports a function's lost changes, and the caller is told once.
            was_told, code.has_lost_changes = code.has_lost_changes, True
            if was_told:
                return
        if (site := call.site) is None:
            return
        names = " and ".join(f"`{name}`" for name in call.remark)
        message = (
            f"`{call.name}` changed its copy of {names} on `{locus_in(call.node_id)}`, and the "
            "change is lost. Return it, pass dc.ref(...) (or dc.live(...) for a callback object), "
            "or make the function dc.anywhere(...) so that it runs where the original is"
        )
        if call.flags & FOR_EFFECT:  # The change was all that the call was for.
            raise DceshError(message)
        warnings.warn_explicit(message, LostChangeWarning, *site)

    def after_result(self, call: CallOut, value: Any) -> None:
        check_result(value, call.name, locus_in(call.node_id))

    def on_tick(self, seconds: float) -> None:
        if dropped := repeats.take_dropped():
            self._node.collector.discard(dropped)
