"""One call's use of a durable object, from taking its turn to handing over its reply.

A pointer that comes out of a visit has a `Tie`, so that a call through it is a visit too.

A visit may run inside another, as a callback's call does. Its changes cannot be saved without those
that the outer call has made so far. If there are any, the outer call must never run again from its
start, so an error is saved as its reply until it ends or reaches a checkpoint.
"""

from __future__ import annotations

import time
import warnings
from typing import Any, Protocol
from weakref import WeakValueDictionary

from dcesh_ray._errors import DceshError, LostChangeWarning, NodeLostError
from dcesh_ray.node import Node
from dcesh_ray.node.code import exports_in
from dcesh_ray.node.incoming import IncomingCall
from dcesh_ray.node.messages import Ret
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import CodeInfo
from dcesh_ray.sturdy.layout import Record
from dcesh_ray.sturdy.outsiders import Census
from dcesh_ray.sturdy.replies import PARTLY_SAVED, Reply, failing, public
from dcesh_ray.sturdy.residents import Resident
from dcesh_ray.sturdy.turns import Turn
from dcesh_ray.supervisor.receipts import Receipt


class Host(Protocol):
    """The table of a node's objects."""

    node: Node
    is_ending: bool


class Slot:
    """One durable name on this node, whether or not its object is loaded."""

    def __init__(self, name: str, turn: Turn) -> None:
        self.name, self.turn = name, turn
        self._resident: Resident | None = None
        #: For each kind of tie, the one that the loaded object's pointers have.
        self._ties: WeakValueDictionary[type[Tie], Tie] = WeakValueDictionary()
        #: What a crash has lost, and the callers that have been told.
        self._loss = ""
        self._told: set[NodeId] = set()

    @property
    def resident(self) -> Resident | None:
        if self._resident is not None and self._resident.error is not None:
            self._resident = None
        return self._resident

    def hold(self, resident: Resident) -> Resident:
        self._resident = resident
        for kind, tie in list(self._ties.items()):
            if tie.resident is None:
                tie.bind(resident)
            else:
                del self._ties[kind]
        return resident

    def tie(self, kind: type[Tie], host: Host, resident: Resident | None) -> Tie:
        """Return the tie to `resident`, or with None to the object that is being made or loaded."""
        if (tie := self._ties.get(kind)) is None or tie.resident is not resident:
            tie = self._ties[kind] = kind(host, self)
            if resident is not None:
                tie.bind(resident)
        return tie

    @property
    def is_in_use(self) -> bool:
        """Say whether a call, a pointer or a thread could still change the loaded object."""
        outsiders = resident.outsiders if (resident := self.resident) else ()
        return self.turn.is_wanted or bool(self._ties) or any(it() for it in outsiders)

    def note_loss(self, record: Record) -> None:
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.time))
        self._told.clear()
        self._loss = (
            f"`{self.name}` has gone back to its save of {when}, as its last owner ended without "
            f"saving. The changes of up to {record.at_risk:g} s of calls are lost "
            "(`checkpoint_interval`)"
        )

    def warn_of_loss(self, caller: NodeId) -> None:
        if self._loss and caller not in self._told:
            self._told.add(caller)
            warnings.warn(self._loss, LostChangeWarning, stacklevel=1)


class Visit:
    """One call's use of a durable object, and its `Gate`. Making it waits for the object's turn."""

    resident: Resident | None = None
    #: The reply that an earlier node has saved for this very call.
    saved_reply: Ret | None = None
    may_change = True
    _is_partly_saved = False
    #: Inside another visit: the object's digest as this one began, and whether that was unsaved.
    _digest_before: str | None = None
    _found_changes = True

    def __init__(
        self, host: Host, slot: Slot, call: IncomingCall, receipt: Receipt | None = None
    ) -> None:
        self.host, self.slot, self._call, self._receipt = host, slot, call, receipt
        self.sender = call.sender
        self._is_nested = slot.turn.enter(call)
        self.census = Census(host.node)
        call.gate = self

    @property
    def _is_inside_another(self) -> bool:
        return self._is_nested and len(self.slot.turn.inside) > 1

    def guards(self, value: object) -> bool:
        return self.resident is not None and self.resident.value is value

    def begin(self, resident: Resident, may_change: bool = True) -> None:
        """Let the call use the object, or raise before it has run."""
        try:
            resident.admit(self.sender, may_change, may_save=not self._is_nested)
        except DceshError as error:
            raise public(error) from None
        if self._is_nested and may_change and not resident.interval:
            self._digest_before = resident.current_digest()
            self._found_changes = self._digest_before != resident.digest
        self.resident, self.may_change = resident, may_change
        with resident.saving:  # A side call's save must know of every call that it may cut in two.
            resident.visits.append(self)

    def checkpoint(self) -> None:
        if (resident := self.resident) is None or self._is_inside_another or not resident.is_due:
            return
        with resident.saving:
            if self._is_partly_saved and self._receipt is not None:
                resident.replies.forget(self.sender, self._receipt[0])
                resident.digest = ""  # The replies must be written even if the state is the same.
            try:
                resident.save()
            except DceshError as error:
                raise public(error) from None
            self._is_partly_saved = False
        resident.expect_changes()

    def release(self, ret: Ret | None) -> None:
        call, turn, resident = self._call, self.slot.turn, self.resident
        if ret is not None and self.saved_reply is not None:
            ret = self.saved_reply._replace(k=ret.k)
        reply = ret and Reply(call.sender, ret, self._receipt, self._is_partly_saved)
        try:
            if resident is None:
                if reply is not None:
                    reply.send(self.host.node)
                return
            resident.adopt(self.census.newcomers())
            if ret is not None and type(ret.payload) is Parcel and exports_in(ret.payload):
                self.slot.tie(Tie, self.host, resident).extend_to(ret.payload)
            if self._is_cut_off(resident):
                return
            if self._is_inside_another:
                may_have_changed = self._prepare_nested_save(resident)
                resident.end_call(reply, may_have_changed, is_last=True, is_nested=True)
            else:
                is_last = call.worker.is_idle() and not turn.queue
                resident.end_call(reply, self.may_change, is_last)
        finally:
            self._leave()

    def _leave(self) -> None:
        if self.resident is not None:
            self.resident.visits.remove(self)
        self.slot.turn.leave(self._call)

    def end_step(self) -> None:
        """End one step of a stream, which takes the turn again for its next."""
        self._call.gate, resident = None, self.resident
        try:
            if resident is not None and not self._is_cut_off(resident):
                resident.adopt(self.census.newcomers())
                if not self._is_inside_another:
                    resident.end_step()
                elif self._prepare_nested_save(resident):
                    resident.end_step(may_save=not resident.interval)
        except DceshError as error:
            raise public(error) from None
        finally:
            self._leave()

    def _prepare_nested_save(self, resident: Resident) -> bool:
        """Say whether this visit may have changed the object. If so, mark the unfinished ones."""
        if resident.interval or not self.may_change:
            return self.may_change
        if self._digest_before is not None and self._digest_before == resident.current_digest():
            return False
        outermost, *others = self.slot.turn.inside
        for call in [outermost, *others] if self._found_changes else others:
            if call is not self._call and (visit := visit_of(call)) is not None:
                visit.note_partly_saved(resident)
        return True

    def note_partly_saved(self, resident: Resident) -> None:
        if self.may_change and not self._is_partly_saved:
            self._is_partly_saved, node = True, self.host.node
            why = f"its node ended during this call of `{resident.name}`. {PARTLY_SAVED}"
            ret = failing(node, self.sender, 0, NodeLostError(node.locus, why))
            resident.replies.remember(Reply(self.sender, ret, self._receipt))

    def _is_cut_off(self, resident: Resident) -> bool:
        """Drop the object if the node's ending has stopped this call, which must leave no trace."""
        if is_cut_off := self._call.cancelled and self.host.is_ending:
            resident.drop(NodeLostError(self.host.node.locus, "it was ending"))
        return is_cut_off


def visit_of(call: object) -> Visit | None:
    gate = call.gate if isinstance(call, IncomingCall) else None
    return gate if isinstance(gate, Visit) else None


class Tie:
    """Ties the pointers that came out of a durable object to it. They keep it loaded."""

    #: It is None while the object is being made or loaded.
    resident: Resident | None = None

    def __init__(self, host: Host, slot: Slot) -> None:
        self.host, self.slot = host, slot

    def bind(self, resident: Resident) -> None:
        self.resident = resident

    def check(self) -> None:
        if self.resident is not None and self.resident.error is not None:
            raise DceshError(
                f"this points into a copy of `{self.slot.name}` that has been dropped "
                f"({self.resident.error}). Get it from the durable handle again"
            )

    def extend_to(self, payload: Any) -> None:
        for export in exports_in(payload):
            if type(export.info) is not CodeInfo:
                export.gates = self

    def open(self, call: IncomingCall) -> Any:
        assert self.resident is not None
        visit = Visit(self.host, self.slot, call)
        try:
            self.check()
            visit.begin(self.resident)
        except BaseException:
            visit.end_step()
            raise
        return visit

    def open_each_step(self, call: IncomingCall) -> _Steps:
        return _Steps(self, call)


class _Steps:
    """Makes each step of a stream a visit."""

    def __init__(self, tie: Tie, call: IncomingCall) -> None:
        self._tie, self._call = tie, call

    def __enter__(self) -> None:
        self._visit = self._tie.open(self._call)

    def __exit__(self, *_: object) -> None:
        self._visit.end_step()
