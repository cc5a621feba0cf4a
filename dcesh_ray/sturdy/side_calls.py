"""Calls through the pointers that a durable object's call has passed to other calls.

Such a *side call* is saved before it returns, but it neither waits for the object's turn nor holds
it. The call that has the turn may be waiting for it by way of a thread, which no chain shows.

A side call that the running call visibly waits for is part of that call, and is saved with it. So a
method that passes callbacks around pays for no further saves, and may still be run again.
"""

from __future__ import annotations

from typing import Any

from dcesh_ray._errors import DceshError, TransferError
from dcesh_ray.node.incoming import IncomingCall
from dcesh_ray.node.messages import Ret
from dcesh_ray.sturdy.outsiders import Census
from dcesh_ray.sturdy.replies import Reply, public
from dcesh_ray.sturdy.residents import Resident
from dcesh_ray.sturdy.visits import Tie, visit_of


class SideTie(Tie):
    """Ties pointers whose calls are side calls."""

    def bind(self, resident: Resident) -> None:
        resident.expect_side_calls()
        super().bind(resident)

    def open(self, call: IncomingCall) -> Any:
        return SideCall(self, call)


def tie_arguments(caller: object, payload: Any) -> None:
    """Tie the pointers in a call's arguments, if `caller` is using a durable object."""
    if (visit := visit_of(caller)) is not None:
        visit.slot.tie(SideTie, visit.host, visit.resident).extend_to(payload)
    elif isinstance(caller, IncomingCall) and isinstance(caller.gate, SideCall):
        caller.gate.tie.extend_to(payload)


class SideCall:
    """The `Gate` of one side call, or of one step of its stream."""

    #: The object's digest as the call began, if other calls were under way.
    _digest_before: str | None = None

    def __init__(self, tie: SideTie, call: IncomingCall) -> None:
        self.tie, self._call, self._census = tie, call, Census(tie.host.node)
        tie.check()
        if (resident := self._resident_to_save()) is not None:
            with resident.saving:
                self._begin(resident)
        call.gate = self

    def _begin(self, resident: Resident) -> None:
        try:
            resident.admit(self._call.sender, True, may_save=not resident.visits)
        except DceshError as error:
            raise public(error) from None
        if resident.visits and not resident.interval:
            self._digest_before = resident.current_digest()
            if self._digest_before is None:  # A failed save would fail the running call too.
                raise TransferError(
                    f"this call is refused, as a running call has given `{resident.name}` a part "
                    "that cannot be saved. Leave that part out in `__getstate__`"
                )

    def _resident_to_save(self) -> Resident | None:
        """Return the object, unless it is yet to be made or a running call will save this one."""
        return None if self.tie.slot.turn.waits_for(self._call) else self.tie.resident

    def guards(self, value: object) -> bool:
        return (resident := self.tie.resident) is not None and resident.value is value

    def release(self, ret: Ret | None) -> None:
        reply = ret and Reply(self._call.sender, ret, None)
        if ret is not None:
            self.tie.extend_to(ret.payload)
        if (resident := self._resident_to_save()) is not None:
            with resident.saving:
                may_have_changed = self._prepare_save(resident)
                resident.end_call(reply, may_have_changed, is_last=True, is_nested=True)
        elif reply is not None:
            reply.send(self.tie.host.node)

    def end_step(self) -> None:
        self._call.gate = None
        if (resident := self._resident_to_save()) is None:
            return
        try:
            with resident.saving:
                if self._prepare_save(resident):
                    resident.end_step(may_save=not resident.interval)
        except DceshError as error:
            raise public(error) from None

    def _prepare_save(self, resident: Resident) -> bool:
        """Say whether this call may have changed the object. If so, mark the unfinished calls."""
        resident.adopt(self._census.newcomers())
        if resident.interval:
            resident.expect_changes()
            return True
        if self._digest_before is not None and self._digest_before == resident.current_digest():
            return False
        for visit in list(resident.visits):
            visit.note_partly_saved(resident)
        return True
