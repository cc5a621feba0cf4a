"""A durable object in its node's memory: when it is saved, and when its replies may leave.

Invariants:

- A snapshot is taken only by a call that has the object's `Turn`, or by a side call. Snapshots are
  stored in the order in which they were taken.
- A snapshot and the reply of the call that led to it are stored in one write, or not at all.
- With no interval, a reply leaves only after that write. Calls that end while a write is under way
  share the next one.
- With an interval, a result leaves unsaved only while the record says `at_risk`.
- A call that fails because of a save leaves no trace. Either it is refused before it runs, or the
  object is dropped, and the next call loads the last good save.
- Dropping would lose the results that are at risk. So while there are any, a call that has run gets
  its result even if its save fails, and later calls are refused until a save succeeds.
"""

from __future__ import annotations

import warnings
from _thread import allocate_lock
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, LostChangeWarning, TransferError
from dcesh_ray.node import Node
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.task import shielded
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.outsiders import Outsider
from dcesh_ray.sturdy.records import Claim, Snapshot, Superseded
from dcesh_ray.sturdy.replies import Replies, Reply, Table
from dcesh_ray.sturdy.states import Names, take_snapshot
from dcesh_ray.sturdy.turns import SavingLock, Turn

#: Ray kills a node at once when its keeper dies, so an outsider's changes are saved this often.
WATCH_SECONDS = 1.0
#: The pause between those saves is at least so many times as long as the last one took.
_REST_RATIO = 10


class Unfinished(Protocol):
    def note_partly_saved(self, resident: Resident) -> None:
        """Hear that the next save holds some of this call's changes."""


class Resident:
    """One loaded object. A method that may take a snapshot needs the object's turn, or `saving`."""

    def __init__(
        self, node: Node, turn: Turn, claim: Claim, value: Any, names: Names, interval: float
    ) -> None:
        self.name, self.value, self.claim = claim.record.name, value, claim
        self._node, self.turn, self._names, self.interval = node, turn, names, interval
        self.replies = Replies(node, claim)
        #: The table of modules that it was loaded with, and the `origin` of the handle for that.
        self.modules, self.opened = node.code_cache.tables.current(), 0.0
        #: The calls that have its turn and have begun, the outermost first.
        self.visits: list[Unfinished] = []
        #: Held from a snapshot until it is stored. Until there are side calls, the turn is enough.
        self.saving: AbstractContextManager[None] = nullcontext()
        #: What may change it at any time. It is emptied only by a save after the last one's end.
        self.outsiders: list[Outsider] = []
        self._watch_seconds = WATCH_SECONDS
        #: Why it has been dropped, once it has.
        self.error: Exception | None = None
        #: What the next write is to store, and the replies that wait for it.
        self._snapshot: Snapshot | None = None
        self._held: list[Reply] = []
        #: The size and the digest of the latest snapshot.
        self._size, self.digest = claim.record.size, claim.record.digest
        #: The sample of the latest large snapshot, if this node has taken one.
        self._sample: bytes | None = None
        self._writing = allocate_lock()
        self._is_flush_asked = self._has_saver = self._is_saver_busy = self._is_due = False
        #: Whether results have left whose changes are only in this copy.
        self._is_at_risk = False
        #: Whether the latest save has failed, and the object was kept.
        self._is_behind = False
        #: The sender, and the count of its batches, when we last checked that we are the owner.
        self._verified: tuple[NodeId, int] | None = None
        #: While changes wait for the interval to pass, this stops the timer.
        self._call_off: Callable[[], None] | None = None

    @property
    def is_due(self) -> bool:
        return self._is_due or not self.interval

    @property
    def is_settled(self) -> bool:
        """Say whether no reply waits for a write, and no save that has come due is still to do."""
        return self.error is not None or not (self._is_due or self._held or self.is_saving)

    @property
    def is_saving(self) -> bool:
        return self._is_saver_busy or self._writing.locked()

    def expect_side_calls(self) -> None:
        if not isinstance(self.saving, SavingLock):
            self.saving = SavingLock()

    def adopt(self, outsiders: list[Outsider]) -> None:
        """Keep saving the object for as long as any of these could change it."""
        if outsiders:
            self.outsiders = [*(exists for exists in self.outsiders if exists()), *outsiders]
            self.expect_changes()

    def _take_snapshot(self) -> Snapshot:
        with self._node.code_cache.tables.using(self.modules):
            return take_snapshot(self.name, self.value, self._names)

    # At the start and the end of a call

    def admit(self, sender: NodeId, may_change: bool, may_save: bool) -> None:
        """Raise if a call must not run, as its result could leave before we knew that."""
        if self._is_behind and may_change and may_save:
            try:
                self.settle()
            except TransferError as error:
                self.drop(error)  # No call may run to mend the state, so it could never be saved.
                raise
        elif self.interval or self._is_at_risk:
            # A call that had arrived before the last check was made before any later takeover.
            arrival = sender, self._node.post.opened[sender]
            if arrival != self._verified or sender == self._node.node_id:
                self.verify()
                self._verified = arrival
        if may_change:
            self.expect_changes()

    def expect_changes(self) -> None:
        if (self.interval or self.outsiders) and self._call_off is None and self.error is None:
            seconds = self.interval or self._watch_seconds
            self._call_off = self._node.transport.later(seconds, self._become_due)

    def end_call(
        self, reply: Reply | None, may_have_changed: bool, is_last: bool, is_nested: bool = False
    ) -> None:
        """Send the reply once that is safe. Unless the call `is_last`, others share its write."""
        if not (self.interval or self._is_at_risk):
            with self.saving:
                self._hold(reply, may_have_changed, is_last)
            return
        try:
            if may_have_changed:
                self.replies.remember(reply)
                self.end_step(may_save=not (is_nested and self.interval))
        except Exception as error:
            if reply is not None:
                reply.send(self._node, error)
        else:
            if reply is not None:
                reply.send(self._node, self.error, is_urgent=is_last)

    def _hold(self, reply: Reply | None, may_have_changed: bool, is_last: bool) -> None:
        """Have the reply leave after the next write."""
        try:
            snapshot = self._snap() if may_have_changed else None
        except Exception as error:
            self._flush()  # The calls before this one are not to blame.
            self.drop(error)
            if reply is not None:
                reply.send(self._node, error)
            return
        with self._node.lock:
            if snapshot is not None:
                self._snapshot = snapshot
                self.replies.remember(reply)
            self._held += [] if reply is None else [reply]
        if (snapshot and snapshot.is_borrowed) or (is_last and not self._is_flush_asked):
            self._flush()
        elif not self._is_flush_asked:
            self._is_flush_asked = True
            self._node.on_housekeeper(self._flush)

    def end_step(self, may_save: bool = True) -> None:
        """Make it safe for a result to leave. If that fails, drop the object and raise."""
        if may_save and (self.is_due or self._is_behind):
            self.save()
        elif self.error is not None:
            raise self.error
        elif not self._is_at_risk:
            try:
                with self._writing:
                    self.claim.set_risk(self.interval)
            except Exception as error:
                self.drop(error)
                raise
            self._is_at_risk = True

    # Saving

    def save(self) -> None:
        """Save for the running call. If that fails, raise, unless results are at risk."""
        try:
            self.settle()
        except Exception as error:
            if self.error is not None or not self._is_at_risk:
                self.drop(error)
                raise
            with self._node.lock:
                self._node.say(f"changes are unsaved: {error}")

    def settle(self, verifies: bool = True) -> None:
        """Store all that has not been stored, or raise. The object stays if it may yet be saved."""
        with self.saving:
            self._settle(verifies)

    def _settle(self, verifies: bool) -> None:
        self._flush()
        living, start = [exists for exists in self.outsiders if exists()], monotonic()
        try:
            snapshot = self._snap()
            with self._writing:
                with self._node.lock:
                    replies = self.replies.copy()
                self._write(snapshot, replies, verifies)
        except Exception as error:
            if isinstance(error, Superseded):
                self.drop(error)
            self.digest, self._is_behind, self._is_due = "", True, False
            self._stop_timer()
            self.expect_changes()
            raise
        self._is_due = self._is_behind = self._is_at_risk = False
        self._stop_timer()
        self.outsiders = living
        if living:
            self._watch_seconds = max(WATCH_SECONDS, _REST_RATIO * (monotonic() - start))
            self.expect_changes()

    def verify(self) -> None:
        """Raise unless this node is still the owner."""
        try:
            with self._writing:
                self.claim.verify()
        except Superseded as error:
            self.drop(error)
            raise

    def current_digest(self) -> str | None:
        """Return the digest of the object as it is now, or None if it cannot be pickled now."""
        try:
            with shielded():
                return self._take_snapshot().digest()
        except TransferError:
            return None

    def _snap(self) -> Snapshot | None:
        """Return a snapshot, or None if the object has not changed since the last."""
        if self.error is not None:
            raise self.error
        with shielded():
            snapshot = self._take_snapshot()
        if self._is_unchanged(snapshot):
            return None
        # A large state is written at once, and gets its digest then.
        self._size, self.digest = snapshot.size, "" if snapshot.is_borrowed else snapshot.digest()
        return snapshot

    def _is_unchanged(self, snapshot: Snapshot) -> bool:
        if snapshot.is_borrowed:
            before, self._sample = self._sample, snapshot.sample()
            if before not in (None, self._sample):
                return False
        return (
            bool(self.digest) and snapshot.size == self._size and snapshot.digest() == self.digest
        )

    def _flush(self) -> None:
        """Write the latest snapshot, and send the replies that waited for it."""
        with self._writing:
            with self._node.lock:
                snapshot, held = self._snapshot, self._held
                self._snapshot, self._held, self._is_flush_asked = None, [], False
                replies = self.replies.copy() if snapshot else {}
            error = self.error
            try:
                if error is None and (snapshot or held):
                    self._write(snapshot, replies, verifies=True)
            except Exception as failure:
                self.drop(error := failure)
            for reply in held:
                reply.send(self._node, error, is_urgent=reply is held[-1])

    def _write(self, snapshot: Snapshot | None, replies: Table, verifies: bool) -> None:
        claim = self.claim
        if snapshot is not None:
            self.replies.save_with(snapshot, replies)
            if snapshot.is_borrowed:
                self.digest = claim.record.digest
        elif claim.record.at_risk:
            claim.set_risk(0)
        elif verifies:
            claim.verify()

    def drop(self, error: Exception) -> None:
        self.error = self.error or error
        self._stop_timer()

    # Saving between calls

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
            self._has_saver, self._is_saver_busy = False, True
            if self._is_due and self.error is None:
                self.settle(verifies=False)
        except DceshError as error:
            category = LostChangeWarning if self.interval else RuntimeWarning
            warnings.warn(f"changes are unsaved: {error}", category, stacklevel=1)
        finally:
            self._is_saver_busy = False
            self.turn.leave(caller)

    def end_interval(self) -> None:
        """Make a save due now, and after each later call, as the node is about to end."""
        is_waiting, self.interval = self._call_off is not None, 0
        # Nothing tells us of a change that a thread or a pointer has made, so we always look.
        if is_waiting or not self.turn.inside:
            self._become_due()
