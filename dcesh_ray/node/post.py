"""The outboxes, which turn messages into batches. Pointers are counted here, as they leave.

`queue` puts a message in an outbox. `push` asks the transport to carry that outbox's messages, and
`send` does both. The transport calls `take` for a batch, and hands that to `Node.receive`.
"""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any

from dcesh_ray.node.heap import ClosureHeap, Collector
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import KINDS, Appl, Batch, Call, Cancel, Item, Ledger, Message, Ret
from dcesh_ray.node.stamps import Stamp
from dcesh_ray.node.wire import DECODERS, NUMBERS, encode, undeliverable
from dcesh_ray.scheduler import Caller, current_caller
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel, entries_of
from dcesh_ray.serialize.pointers import Export, FunctionInfo, Proxy

_BATCH_BYTES, _BATCH_MESSAGES = 4 * 2**20, 2048
#: With more than this waiting for one node, whoever would add to it waits.
_BACKLOG_BYTES, _BACKLOG_MESSAGES = 64 * 2**20, 20_000
_POINTERS = (Export, Proxy)
_new: Callable[..., Any] = tuple.__new__


class Outbox(deque[Message]):
    """The messages for one node.

    Any thread may append a plain message without the lock. All else needs it.
    """

    #: The version of this node's `Stamp` that the other node has been sent.
    stamped = 0
    #: How many batches have been made of it.
    made = 0
    #: Whether its node was alive at the last batch, it has no parcel, and the fields below are
    #: unused. The outbox of a node that dies is dropped.
    is_plain = False
    size = 0
    #: How many CANCELs it has gained since it was last searched for their calls.
    cancels = 0
    #: The callers that wait for room, and the pointers that must outlive the messages.
    waiters: tuple[Caller, ...] = ()
    held: tuple[Any, ...] = ()

    def make_room(self) -> None:
        waiters, self.waiters = self.waiters, ()
        for caller in waiters:
            caller.wake()


class Post:
    def __init__(
        self,
        membership: Membership,
        heap: ClosureHeap,
        collector: Collector,
        push: Callable[[NodeId, bool], None],
        deliver: Callable[[NodeId, Message], None],
    ) -> None:
        """`push` is the transport's. `deliver` takes the messages that this node sends itself."""
        self._membership, self._lock = membership, membership.lock
        self._heap, self._ledgers, self._collector = heap, heap.ledgers, collector
        self._dropped = collector.dropped
        self.push, self._deliver = push, deliver
        self.outboxes: defaultdict[NodeId, Outbox] = defaultdict(Outbox)
        # No stamp has this version, so a message to this node itself never takes the quick way.
        self.outboxes[membership.node_id].stamped = -1
        self.stamp = Stamp(membership.node_id)
        #: How many batches this node has opened from each other node.
        self.opened: Counter[NodeId] = Counter()

    # Sending

    def queue(self, node_id: NodeId, message: Message) -> None:
        """Put a message in that node's outbox. The caller must then `push`."""
        outbox = self.outboxes[node_id]
        if outbox.stamped == self.stamp.version and type(message[-1]) is not Parcel:
            outbox.append(message)
            return
        with self._lock:
            if node_id == self._membership.node_id:
                self._deliver(node_id, _unpacked_at_home(message))
                return
            if outbox.stamped != self.stamp.version:
                outbox.extend(self.stamp.news_for(node_id, outbox.stamped))
                outbox.stamped = self.stamp.version
            if type(message[-1]) is Parcel:
                outbox.is_plain = False
                outbox.size += _bytes_in(message)
            outbox.append(message)

    def send(self, node_id: NodeId, message: Message, is_urgent: bool = False) -> None:
        """Queue and push a message. With `is_urgent`, this thread has time to carry it."""
        self.queue(node_id, message)
        self.push(node_id, is_urgent)

    def hold(self, node_id: NodeId, pointer: Any) -> None:
        """Keep `pointer` alive until the messages for that node have left.

        Its release could otherwise overtake them, as a ledger goes first in its batch.
        """
        with self._lock:
            if outbox := self.outboxes.get(node_id):
                outbox.is_plain = False
                outbox.held += (pointer,)

    # Taking messages back

    def cancel(self, node_id: NodeId, cancel: Cancel) -> None:
        """Send a CANCEL. If its call has not left either, neither will. The caller has the lock."""
        self.queue(node_id, cancel)
        if outbox := self.outboxes[node_id]:
            outbox.is_plain = False
            outbox.cancels += 1
            # Searching only now and then keeps the cost of each CANCEL constant.
            if 8 * outbox.cancels >= len(outbox):
                self._drop_cancelled(outbox)
        self.push(node_id, False)

    def _drop_cancelled(self, outbox: Outbox) -> None:
        outbox.cancels, waiting = 0, list(outbox)
        ks = {each.k for each in waiting if type(each) is Cancel}
        ks &= {each[0] for each in waiting if isinstance(each, Call)}
        if ks:
            self._remove(outbox, lambda each: isinstance(each, Call | Cancel) and each.k in ks)

    def withdraw_calls(self, node_id: NodeId) -> set[int]:
        """Take back the calls for that node which have not left, and return their `k`s."""
        if not (outbox := self.outboxes.get(node_id)):
            return set()
        return {each[0] for each in self._remove(outbox, lambda each: isinstance(each, Call))}

    def _remove(self, outbox: Outbox, is_unwanted: Callable[[Message], bool]) -> list[Message]:
        removed: list[Message] = []
        # Other threads append without the lock, so the queue is only touched from its front.
        for message in reversed([outbox.popleft() for _ in range(len(outbox))]):
            (removed.append if is_unwanted(message) else outbox.appendleft)(message)
        outbox.size -= sum(map(_bytes_in, removed))
        outbox.make_room()
        # Their arguments may have finalizers, which must not run under the lock.
        self._collector.discard(removed)
        return removed

    def discard(self, node_id: NodeId) -> None:
        """Forget a node that has died."""
        del self.opened[node_id]
        self.stamp.forget(node_id)
        if node_id != self._membership.node_id:
            self.outboxes.pop(node_id, Outbox()).make_room()

    def close(self) -> None:
        for outbox in list(self.outboxes.values()):
            outbox.make_room()

    # What is waiting

    def has_mail(self, node_id: NodeId) -> bool:
        if not (self.outboxes.get(node_id) or self._ledgers.get(node_id)):
            return False
        if node_id in self._membership.roster.dead:
            self.discard(node_id)
            return False
        return True

    def has_results(self, node_id: NodeId, batches: Iterable[Batch]) -> bool:
        """Say whether a RET or an ITEM for that node waits here, or is in one of these batches."""
        rows = (row for data, *_ in batches for row in DECODERS[data[0]](data))
        kinds = {KINDS[number] for number, _ in rows}
        kinds.update(map(type, list(self.outboxes[node_id])))
        return Ret in kinds or Item in kinds

    def unflushed(self) -> set[tuple[NodeId, int]]:
        """Find the pointers, as (owner, ptr), whose calls or counts are not yet all in batches."""
        # Other threads add to the outboxes without the lock, so only copies are walked.
        called = {
            (node_id, message.ptr)
            for node_id, outbox in self.outboxes.copy().items()
            for message in list(outbox)
            if type(message) is Appl
        }
        ledgers = self._ledgers.items()
        return called | {(node_id, ptr) for node_id, changes in ledgers for ptr, _, _ in changes}

    def is_full(self, node_id: NodeId) -> bool:
        if not (outbox := self.outboxes.get(node_id)):
            return False
        return outbox.size > _BACKLOG_BYTES or len(outbox) > _BACKLOG_MESSAGES

    def wait_for_room(self, node_id: NodeId, obeys_timeout: bool = True) -> None:
        """Wait until that node's outbox has room, so that a slow reader slows its sender.

        Only the link makes room, so this cannot deadlock.
        """

        def has_room() -> bool:
            with self._lock:
                if not self.is_full(node_id) or self._membership.is_closed:
                    return True
                outbox, caller = self.outboxes[node_id], current_caller()
                outbox.is_plain = False
                outbox.waiters += () if caller in outbox.waiters else (caller,)
            return False

        wait_until(has_room, obeys_timeout=obeys_timeout)

    # Batches

    def take(self, node_id: NodeId) -> Batch:
        """Return a batch of what is waiting for that node, or (). The caller has the lock.

        The caller must deliver each batch once, and in order.
        """
        if not self._dropped.empty():
            self._collector.catch_up()
        outbox = self.outboxes[node_id]
        if len(outbox) == 1 and outbox.is_plain and node_id not in self._ledgers:
            message = outbox.popleft()
            outbox.made += 1
            return (encode([(NUMBERS[type(message)], message[:])]),)
        return self._take_many(node_id, outbox)

    def _take_many(self, node_id: NodeId, outbox: Outbox) -> Batch:
        if node_id in self._membership.roster.dead:
            self.discard(node_id)
            return ()
        if outbox.cancels:
            self._drop_cancelled(outbox)
        # The ledger may go first: a message that is still here keeps its pointers alive.
        changes = self._ledgers.pop(node_id, None)
        rows: list[tuple[int, Any]] = [(NUMBERS[Ledger], (changes,))] if changes else []
        beside: list[Any] = []
        size = 0
        for _ in range(min(len(outbox), _BATCH_MESSAGES)):
            message = outbox.popleft()
            if type(message[-1]) is not Parcel:
                rows.append((NUMBERS[type(message)], message[:]))
                continue
            sealed = self._seal(message[-1], node_id, beside)
            rows.append((NUMBERS[type(message)], (*message[:-1], sealed)))
            size += _bytes_in(message)
            if size >= _BATCH_BYTES:
                break
        if not outbox.is_plain:
            outbox.size -= size
            if outbox.waiters:
                outbox.make_room()
            if not outbox:
                outbox.is_plain, outbox.held = True, ()
        if not rows:
            return ()
        outbox.made += 1
        return encode(rows), *beside

    def _seal(self, parcel: Parcel, node_id: NodeId, beside: list[Any]) -> list[Any]:
        """Count a parcel's pointers, and return it as a list, which no other field is."""
        sealed: list[Any] = [parcel.data, parcel.size, parcel.holders]
        for item in parcel.onward():
            if isinstance(item, _POINTERS):
                owner, ptr, info = self._heap.give(item, node_id)
                # As a bare tuple, a callback's info lets its batch be marshalled, which is quicker.
                sealed.append((owner, ptr, info[:] if type(info) is FunctionInfo else info))
            else:
                beside.append(item)
                sealed.append(len(beside))
        return sealed

    def unseal(self, number: int, fields: Any, sender: NodeId, batch: Batch) -> Message:
        """Return a row's message. Its parcel's pointers are counted even if it is never opened."""
        try:
            data, size, holders, *entries = fields[-1]
            objects = []
            for index, entry in enumerate(entries):
                if type(entry) is int:
                    objects.append(batch[entry])
                    continue
                if type(entry[2]) is tuple:
                    entry = entries[index] = entry[0], entry[1], _new(FunctionInfo, entry[2])
                objects.append(self._heap.accept(entry, sender))
        except Exception as error:
            return undeliverable(number, fields, f"opened: {error!r}")
        parcel = Parcel(data, objects, size, entries)
        parcel.holders = holders
        message: Message = _new(KINDS[number], (*fields[:-1], parcel))
        return message


def _bytes_in(message: Message) -> int:
    """Return what a message adds to a batch. Stashed buffers do not count."""
    parcel = message[-1]
    return 0 if type(parcel) is not Parcel or not parcel.size or parcel.is_stashed else parcel.size


def _unpacked_at_home(message: Message) -> Message:
    *fields, parcel = message
    if type(parcel) is not Parcel:
        return message
    objects = [item.value if type(item) is Export else item for item in parcel.objects]
    parcel = Parcel(parcel.data, objects, parcel.size, entries_of(parcel.onward()))
    return tuple.__new__(type(message), (*fields, parcel))
