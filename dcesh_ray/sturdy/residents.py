"""A durable object in its node's memory: when it is saved, and when its replies may leave.

Invariants:

- A snapshot is taken only by the call that has the object's `Turn`, so it holds no half call.
- A snapshot and the reply of the call that led to it are stored in one write, or not at all.
- With no interval, a reply leaves only after that write. Calls that end while a write is under way
  share the next one.
- With no interval, an object whose save has failed is dropped, and the next call loads the last
  good save. So a call that fails in that way leaves no trace.
"""

from __future__ import annotations

import pickle
import warnings
from _thread import allocate_lock
from collections.abc import Callable
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, LostChangeWarning, NodeLostError
from dcesh_ray.node import Node
from dcesh_ray.node.messages import Receipt, Ret
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.task import shielded
from dcesh_ray.serialize.endpoint import NodeId, StashLost
from dcesh_ray.serialize.exceptions import summarise
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import pack_error
from dcesh_ray.sturdy.records import Claim, Snapshot, Superseded
from dcesh_ray.sturdy.states import Names, take_snapshot
from dcesh_ray.sturdy.turns import Turn


class Reply(NamedTuple):
    to: NodeId
    ret: Ret
    #: A call through a plain pointer has none, as it is never sent again.
    receipt: Receipt | None

    def send(self, node: Node, error: Exception | None = None, now: bool = True) -> None:
        """Send the reply, or `error` in its place."""
        ret = self.ret if error is None else _failing(node, self.to, self.ret.k, error)
        node.post.send(self.to, ret, now)


def _failing(node: Node, to: NodeId, k: int, error: Exception) -> Ret:
    # Users catch only public classes.
    error = DceshError(*error.args) if isinstance(error, Superseded) else error
    return Ret(k, summarise(error, node.locus), None, pack_error(node.endpoint, to, error))


class Resident:
    """One loaded object. A method that may take a snapshot needs the object's turn."""

    def __init__(
        self, node: Node, turn: Turn, claim: Claim, value: Any, names: Names, interval: float
    ) -> None:
        self.name, self.value, self.claim = claim.record.name, value, claim
        self._node, self.turn, self._names, self._interval = node, turn, names, interval
        #: Whether parts of it have been handed out, and so may have been changed outside a call.
        self.has_loose_parts = False
        #: Why it has been dropped, once it has.
        self.error: Exception | None = None
        #: The replies that their callers may ask for again, by caller and then by number.
        saved = claim.record.replies
        self._replies: dict[NodeId, dict[int, Ret]] = pickle.loads(saved) if saved else {}
        #: What the next write is to store, and the replies that wait for it.
        self._snapshot: Snapshot | None = None
        self._held: list[Reply] = []
        #: The digest of the latest snapshot, and whether that differed from the one before.
        self._digest, self._is_changing = claim.record.digest, False
        self._writing = allocate_lock()
        self._is_flush_asked = self._has_saver = self._is_due = False
        #: While changes wait for the interval to pass, this stops the timer.
        self._call_off: Callable[[], None] | None = None

    def reply_to(self, sender: NodeId, number: int) -> Ret | None:
        return self._replies.get(sender, {}).get(number)

    @property
    def is_due(self) -> bool:
        return self._is_due or not self._interval

    @property
    def is_settled(self) -> bool:
        """Say whether no reply waits for a write, and no save that has come due is still to do."""
        return self.error is not None or not (self._is_due or self._held or self.is_writing)

    @property
    def is_writing(self) -> bool:
        return self._writing.locked()

    # At the start and the end of a call

    def expect_changes(self) -> None:
        if self._interval and self._call_off is None and self.error is None:
            self._call_off = self._node.transport.later(self._interval, self._become_due)

    def end_call(self, reply: Reply | None, may_have_changed: bool, is_last: bool) -> None:
        """Send the reply once that is safe. Unless the call `is_last`, others share its write."""
        try:
            if self.error is not None:
                raise self.error
            if not self.is_due:
                if may_have_changed:
                    self._risk_changes()
                    self._remember(reply)
                if reply is not None:
                    reply.send(self._node, now=is_last)
                return
            snapshot = self._snap() if may_have_changed or self._is_due else None
        except Exception as error:
            if reply is not None:
                reply.send(self._node, error)
            return
        with self._node.lock:
            if snapshot is not None:
                self._snapshot = snapshot
                self._remember(reply)
            self._held += [] if reply is None else [reply]
        is_urgent = self._interval or self._is_due or (snapshot and snapshot.is_borrowed)
        if is_urgent or (is_last and not self._is_flush_asked):
            self._flush()
        elif not self._is_flush_asked:
            self._is_flush_asked = True
            self._node.on_housekeeper(self._flush)

    def end_step(self) -> None:
        """Make it safe for a stream's item to leave, or raise."""
        if self.is_due:
            self.save()
        else:
            self._risk_changes()

    def _risk_changes(self) -> None:
        """Record that results now leave unsaved, so that the next owner can warn of their loss."""
        if not self.claim.record.at_risk:
            try:
                with self._writing:
                    self.claim.set_risk(self._interval)
            except Exception as error:
                self._note_failure(error)
                raise

    def _remember(self, reply: Reply | None) -> None:
        if reply is not None and reply.receipt is not None:
            number, lowest, _ = reply.receipt
            with self._node.lock:
                replies = self._replies.setdefault(reply.to, {})
                while replies and (oldest := next(iter(replies))) < lowest:
                    del replies[oldest]
                replies[number] = reply.ret

    # Saving

    def save(self) -> None:
        """Save the object as it is now, or raise."""
        if self.error is None and (snapshot := self._snap()) is not None:
            self._snapshot = snapshot
        if (error := self._flush(verifies=True)) is not None:
            raise error

    def _snap(self) -> Snapshot | None:
        """Return a snapshot, or None if the object is known not to have changed."""
        try:
            with shielded():
                snapshot = take_snapshot(self.name, self.value, self._names)
        except Exception as error:
            if not self._interval:
                self._flush()  # The calls before this one are not to blame.
            self._note_failure(error)
            raise
        # Reading a large state twice is slow, so one that changed last time is simply written.
        if snapshot.is_borrowed and (self._is_changing or not self._digest):
            return snapshot
        if (digest := snapshot.digest()) == self._digest:
            return None
        if not snapshot.is_borrowed:
            self._digest = digest
        return snapshot

    def _flush(self, verifies: bool = False) -> Exception | None:
        """Write the latest snapshot, and send the replies that waited. Return what went wrong."""
        with self._writing:
            with self._node.lock:
                snapshot, held = self._snapshot, self._held
                self._snapshot, self._held, self._is_flush_asked = None, [], False
                dead = self._node.roster.dead
                self._replies = {to: own for to, own in self._replies.items() if to not in dead}
                replies = {to: dict(own) for to, own in self._replies.items()} if snapshot else {}
            error = self.error
            try:
                if error is None:
                    self._write(snapshot, replies, verifies or bool(held))
            except Exception as failure:
                self._note_failure(error := failure)
            for reply in held:
                reply.send(self._node, error, now=reply is held[-1])
        return error

    def _write(
        self, snapshot: Snapshot | None, replies: dict[NodeId, dict[int, Ret]], verifies: bool
    ) -> None:
        claim = self.claim
        if snapshot is not None:
            lasting = {
                to: {number: self._lasting(to, ret) for number, ret in own.items()}
                for to, own in replies.items()
            }
            claim.save(snapshot, pickle.dumps(lasting) if lasting else b"")
            if snapshot.is_borrowed:
                self._is_changing = claim.record.digest != self._digest
                self._digest = claim.record.digest
        elif claim.record.at_risk:
            claim.set_risk(0)
        elif verifies:
            claim.verify()
        self._is_due = False
        self._stop_timer()

    def _lasting(self, to: NodeId, ret: Ret) -> Ret:
        """Return a form of the reply that needs nothing of this node's."""
        parcel = ret.payload
        if type(parcel) is not Parcel:
            return ret
        try:
            if not parcel.has_pointers and parcel.is_stashed:
                buffers = list(map(bytes, self._node.endpoint.unstash(parcel.objects[-1])))
                return ret._replace(payload=Parcel(None, [buffers], parcel.size))
            if not parcel.has_pointers:
                return ret
        except StashLost:
            pass
        why = f"the call changed `{self.name}` and was saved, but its result pointed into that node"
        return _failing(self._node, to, ret.k, NodeLostError(self._node.locus, why))

    def _note_failure(self, error: Exception) -> None:
        """Drop the object, unless it has results at risk that a later save could still keep."""
        if isinstance(error, Superseded) or not (self._interval and self.claim.record.time):
            self.drop(error)
        else:
            self._digest, self._is_due = "", True

    def drop(self, error: Exception) -> None:
        self.error = self.error or error
        self._stop_timer()

    # With an interval

    def _stop_timer(self) -> None:
        call_off, self._call_off = self._call_off, None
        if call_off is not None:
            call_off()

    def _become_due(self) -> None:
        self._is_due = True
        if not self._has_saver:
            self._has_saver = True
            self._node.on_home_thread(self._save_in_turn)

    def _save_in_turn(self) -> None:
        caller = current_caller()
        self.turn.enter(caller)
        try:
            self._has_saver = False
            if self._is_due and self.error is None:
                self.save()
        except DceshError as error:
            warnings.warn(f"changes are unsaved: {error}", LostChangeWarning, stacklevel=1)
            self._stop_timer()
            self.expect_changes()
        finally:
            self.turn.leave(caller)

    def end_interval(self) -> None:
        """Make a save due now, and after each later call, as the node is about to end."""
        is_waiting, self._interval = self._call_off is not None, 0
        if is_waiting or (self.has_loose_parts and not self.turn.inside):
            self._become_due()

    def settle(self) -> None:
        """Store all that has not been stored, so that the object can be dropped."""
        if self._call_off is not None or self._is_due or self.has_loose_parts:
            self.save()
        elif (error := self._flush(verifies=True)) is not None:
            raise error
