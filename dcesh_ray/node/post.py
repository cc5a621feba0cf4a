"""The outboxes, which turn messages into batches. Pointers are counted here, as they leave."""

from __future__ import annotations

import io
import marshal
import pickle
import sys
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from math import inf
from types import FunctionType
from typing import Any

from dcesh_ray.node.heap import ClosureHeap, Collector
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import (
    KINDS,
    Appl,
    Batch,
    Call,
    Cancel,
    Item,
    Ledger,
    Message,
    NewRoster,
    Output,
    Ret,
    Spoilt,
)
from dcesh_ray.scheduler import Caller, current_caller
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel, entries_of
from dcesh_ray.serialize.pointers import Export, Proxy

_MOST_UNPRINTED = 2000
_BATCH_BYTES, _BATCH_MESSAGES = 4 * 2**20, 2048
#: With more than this waiting for one node, whoever would add to it waits.
_BACKLOG_BYTES, _BACKLOG_MESSAGES = 64 * 2**20, 20_000
_PICKLE_MARK = pickle.PROTO[0]
_POINTERS = (Export, Proxy)
_NUMBERS = {kind: number for number, kind in enumerate(KINDS)}


class Post:
    def __init__(
        self,
        membership: Membership,
        heap: ClosureHeap,
        collector: Collector,
        push: Callable[[NodeId, bool], None],
        deliver: Callable[[NodeId, Message], None],
    ) -> None:
        """`push` is the transport's.

        `deliver` takes the messages that this node sends to itself.
        """
        self._membership = membership
        self._lock = membership.lock
        self._heap = heap
        self._collector = collector
        self.push = push
        self._deliver = deliver
        self._outboxes: defaultdict[NodeId, deque[Message]] = defaultdict(deque)
        self._backlog: Counter[NodeId] = Counter()
        #: How many batches this node has made for each other node, and opened from each.
        self.made: Counter[NodeId] = Counter()
        self.opened: Counter[NodeId] = Counter()
        #: How many CANCELs each outbox has gained since it was last searched for their calls.
        self._cancels: Counter[NodeId] = Counter()
        self._want_room: defaultdict[NodeId, set[Caller]] = defaultdict(set)
        #: For each driver, the serials of the outputs that it has yet to print.
        self._unprinted: dict[NodeId, deque[int]] = {}
        # Messages for other nodes wait here until what came before them is printed. Without that,
        # the next node's prints, or the result, could overtake ours on another link.
        self._behind_prints: deque[tuple[int, NodeId, Message]] = deque()
        self._written = 0
        self._held: defaultdict[NodeId, list[Any]] = defaultdict(list)
        self.has_room = threading.Event()
        self.has_room.set()
        #: Set on a device while it has no link to the cluster.
        self.is_offline = False

    def queue(self, node_id: NodeId, message: Message) -> None:
        """Queue a message behind all that has been printed so far. The caller must then `push`."""
        if node_id == self._membership.node_id:
            with self._lock:
                self._deliver(node_id, _unpacked_at_home(message))
            return
        if type(message[-1]) is Parcel and message[-1].size:
            with self._lock:
                self._backlog[node_id] += _bytes_in(message)
        if self._unprinted or self._behind_prints:
            with self._lock:
                if self._behind_prints or self._unprinted.keys() - {node_id}:
                    self._behind_prints.append((self._written, node_id, message))
                    return
        self._outboxes[node_id].append(message)

    def send(self, node_id: NodeId, message: Message, now: bool = False) -> None:
        self.queue(node_id, message)
        self.push(node_id, now)

    def cancel(self, node_id: NodeId, cancel: Cancel) -> None:
        """Send a CANCEL. If its call has not left either, neither will. The caller has the lock."""
        self.queue(node_id, cancel)
        if node_id != self._membership.node_id:
            self._cancels[node_id] += 1
            # Searching only now and then keeps the cost of each CANCEL constant.
            if 8 * self._cancels[node_id] >= len(self._outboxes[node_id]):
                self._drop_cancelled(node_id)
        self.push(node_id, False)

    def _drop_cancelled(self, node_id: NodeId) -> None:
        del self._cancels[node_id]
        waiting = self._outboxes[node_id].copy()
        ks = {each.k for each in waiting if type(each) is Cancel}
        ks &= {each[0] for each in waiting if isinstance(each, Call)}
        if ks:
            self._remove(node_id, lambda each: isinstance(each, Call | Cancel) and each.k in ks)

    def _remove(self, node_id: NodeId, is_unwanted: Callable[[Message], bool]) -> list[Message]:
        """Take these messages out of an outbox, and return them."""
        outbox = self._outboxes[node_id]
        removed: list[Message] = []
        # Other threads append without the lock, so the queue is only touched from its front.
        for message in reversed([outbox.popleft() for _ in range(len(outbox))]):
            (removed.append if is_unwanted(message) else outbox.appendleft)(message)
        self._backlog[node_id] -= sum(map(_bytes_in, removed))
        self._make_room(node_id)
        # Their arguments may have finalizers, which must not run under the lock.
        self._collector.discard(removed)
        return removed

    def express(self, node_id: NodeId, message: Message) -> None:
        """Send without waiting for prints."""
        self._outboxes[node_id].append(message)
        self.push(node_id, False)

    def hold(self, node_id: NodeId, pointer: Any) -> None:
        """Keep `pointer` alive until the messages for that node have left.

        Its release could otherwise overtake them, as a ledger goes first in its batch.
        """
        with self._lock:
            if self._has_messages(node_id):
                self._held[node_id].append(pointer)

    def _has_messages(self, node_id: NodeId) -> bool:
        behind = (entry[1] for entry in self._behind_prints)
        return bool(self._outboxes.get(node_id)) or node_id in behind

    def write(self, node_id: NodeId, k: int, stream: str, payload: Any) -> None:
        with self._lock:
            if node_id in self._membership.roster.dead:
                return
            self._written += 1
            output = Output(k, self._written, stream, payload)
            self._backlog[node_id] += _bytes_in(output)
            unprinted = self._unprinted.setdefault(node_id, deque())
            unprinted.append(self._written)
            if len(unprinted) > _MOST_UNPRINTED:
                self.has_room.clear()
            self.express(node_id, output)

    def printed(self, node_id: NodeId, serial: float = inf) -> None:
        """Release what waited for that driver's prints up to `serial`, or with none for all of
        them.
        """
        with self._lock:
            unprinted = self._unprinted.get(node_id, deque())
            while unprinted and unprinted[0] <= serial:
                unprinted.popleft()
            if not unprinted:
                self._unprinted.pop(node_id, None)
            first = min((serials[0] for serials in self._unprinted.values()), default=inf)
            while self._behind_prints and self._behind_prints[0][0] < first:
                # The entry is removed last, as `queue` reads this without the lock and must not
                # overtake it.
                self.express(*self._behind_prints[0][1:])
                self._behind_prints.popleft()
            if all(len(serials) <= _MOST_UNPRINTED // 2 for serials in self._unprinted.values()):
                self.has_room.set()

    def has_mail(self, node_id: NodeId) -> bool:
        if not (self._outboxes.get(node_id) or self._heap.ledgers.get(node_id)):
            return False
        if node_id in self._membership.roster.dead:
            self.discard(node_id)
            return False
        return True

    def has_results(self, node_id: NodeId, batches: Iterable[Batch]) -> bool:
        """Say whether a RET or an ITEM for that node waits here, or is in one of these batches."""
        kinds = {KINDS[number] for batch in batches for number, _ in _rows_of(batch)}
        kinds.update(map(type, self._outboxes[node_id].copy()))
        kinds.update(type(entry[2]) for entry in self._behind_prints if entry[1] == node_id)
        return Ret in kinds or Item in kinds

    def unflushed(self) -> set[tuple[NodeId, int]]:
        """Find the pointers, as (owner, ptr), whose calls or counts are not yet all in batches."""
        waiting = [(node_id, message) for _, node_id, message in self._behind_prints]
        # Other threads add to the outboxes without the lock, so only copies are walked.
        for node_id, outbox in self._outboxes.copy().items():
            waiting += [(node_id, message) for message in outbox.copy()]
        called = {(node_id, message.ptr) for node_id, message in waiting if type(message) is Appl}
        ledgers = self._heap.ledgers.items()
        return called | {(node_id, ptr) for node_id, changes in ledgers for ptr, _, _ in changes}

    def discard(self, node_id: NodeId) -> None:
        self._outboxes.pop(node_id, None)
        self._held.pop(node_id, None)
        del self._backlog[node_id], self.made[node_id], self.opened[node_id]
        del self._cancels[node_id]
        if node_id in self._unprinted:
            self.printed(node_id)
        self._make_room(node_id)

    def withdraw_calls(self, node_id: NodeId) -> set[int]:
        """Take back the calls for that node which have not left, and return their `k`s."""
        withdrawn = list(self._remove(node_id, lambda each: isinstance(each, Call)))
        behind, self._behind_prints = self._behind_prints, deque()
        for entry in behind:
            if entry[1] == node_id and isinstance(entry[2], Call):
                withdrawn.append(entry[2])
                self._backlog[node_id] -= _bytes_in(entry[2])
            else:
                self._behind_prints.append(entry)
        return {message[0] for message in withdrawn}

    def is_full(self, node_id: NodeId) -> bool:
        return (
            self._backlog.get(node_id, 0) > _BACKLOG_BYTES
            or len(self._outboxes.get(node_id, ())) > _BACKLOG_MESSAGES
        )

    def wait_for_room(self, node_id: NodeId, obeys_timeout: bool = True) -> None:
        """Wait until that node's outbox has room, so that a slow reader slows its sender.

        Only the link makes room, so this cannot deadlock.
        """

        def has_room() -> bool:
            with self._lock:
                if not self.is_full(node_id) or self._membership.is_closed:
                    return True
                self._want_room[node_id].add(current_caller())
            return False

        wait_until(has_room, obeys_timeout=obeys_timeout)

    def _make_room(self, node_id: NodeId) -> None:
        for caller in self._want_room.pop(node_id, ()):
            caller.wake()

    def close(self) -> None:
        for node_id in list(self._want_room):
            self._make_room(node_id)

    def take(self, node_id: NodeId) -> Batch:
        """Return a batch of what is waiting for that node, or (). The caller has the lock.

        The caller must deliver each batch once, and in order.
        """
        if node_id in self._membership.roster.dead:
            self.discard(node_id)
            return ()
        self._collector.catch_up()
        if node_id in self._cancels:
            self._drop_cancelled(node_id)
        # The ledger may go first: a message that is still here keeps its pointers alive.
        changes = self._heap.ledgers.pop(node_id, None)
        rows: list[tuple[int, Any]] = [(_NUMBERS[Ledger], (changes,))] if changes else []
        beside: list[Any] = []
        outbox = self._outboxes[node_id]
        size = 0
        while outbox and len(rows) < _BATCH_MESSAGES:
            message = outbox.popleft()
            if type(message[-1]) is not Parcel:
                rows.append((_NUMBERS[type(message)], message[:]))
                continue
            sealed = self._seal(message[-1], node_id, beside)
            rows.append((_NUMBERS[type(message)], (*message[:-1], sealed)))
            size += _bytes_in(message)
            if size >= _BATCH_BYTES:
                break
        if size:
            self._backlog[node_id] -= size
        if self._want_room:
            self._make_room(node_id)
        if self._held and not self._has_messages(node_id):
            self._held.pop(node_id, None)
        if not rows:
            return ()
        self.made[node_id] += 1
        try:
            return _encoded(rows), *beside
        except Exception:
            return _pickled([_sendable(*row) for row in rows]), *beside

    def _seal(self, parcel: Parcel, node_id: NodeId, beside: list[Any]) -> list[Any]:
        """Count a parcel's pointers, and return it as a list.

        No other field on the wire is a list.
        """
        sealed: list[Any] = [parcel.data, parcel.size]
        for item in parcel.onward():
            if isinstance(item, _POINTERS):
                sealed.append(self._heap.give(item, node_id))
            else:
                beside.append(item)
                sealed.append(len(beside))
        return sealed

    def open(self, sender: NodeId, batch: Batch) -> Iterator[Message]:
        """Yield a batch's messages. Their pointers are counted even if their values never load."""
        self.opened[sender] += 1
        for number, fields in _rows_of(batch):
            message: Message
            try:
                if type(fields[-1]) is list:
                    fields = (*fields[:-1], self._unseal(fields[-1], sender, batch))
                message = tuple.__new__(KINDS[number], fields)
            except Exception as error:
                message = _spoilt(number, fields, f"opened: {error!r}")
            yield message

    def _unseal(self, sealed: list[Any], sender: NodeId, batch: Batch) -> Parcel:
        data, size, *entries = sealed
        accept = self._heap.accept
        objects = [batch[e] if type(e) is int else accept(e, sender) for e in entries]
        return Parcel(data, objects, size, entries)


class _RowPickler(pickle.Pickler):
    """Names only our own classes and Python's, so that every node can load every batch."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, str):  # A name or a message may be a `StrEnum` of the user's.
            return str, (str.__str__(obj),)
        named = obj if isinstance(obj, type | FunctionType) else type(obj)
        package = named.__module__.partition(".")[0]
        if package != "dcesh_ray" and package not in sys.stdlib_module_names:
            raise TypeError(f"a message's header cannot hold a {named.__qualname__}")
        return NotImplemented


def _encoded(rows: list[Any]) -> bytes:
    """Marshal the rows if they hold only built-in values, as that is quicker, or else pickle."""
    try:
        return marshal.dumps(rows)
    except ValueError:
        return _pickled(rows)


def _rows_of(batch: Batch) -> Any:
    return (pickle if batch[0][0] == _PICKLE_MARK else marshal).loads(batch[0])


def _pickled(rows: list[Any]) -> bytes:
    _RowPickler(file := io.BytesIO(), 5).dump(rows)
    return file.getvalue()


def _sendable(number: int, fields: Any) -> tuple[int, Any]:
    """Return that row, or else one that fails its call and no other."""
    try:
        _pickled([fields])
    except Exception as error:
        spoilt = _spoilt(number, fields, f"packed: {error!r}")
        # Its pointers have been counted as given, so the receiver must take them and let go.
        sealed = [None, 0, *fields[-1][2:]] if type(fields[-1]) is list else None
        return _NUMBERS[Spoilt], (*spoilt[:-1], sealed)
    return number, fields


def _spoilt(number: int, fields: Any, why: str) -> Spoilt:
    kind = KINDS[number]
    if not issubclass(kind, Call | Ret | Item):  # No call could be told, so the node must end.
        raise RuntimeError(f"a {kind.__name__} message could not be {why}")
    return Spoilt(fields[0], issubclass(kind, Call), f"a message could not be {why}", None)


def _bytes_in(message: Message) -> int:
    """Return what a message adds to a batch.

    Stashed buffers do not count, and nor does a roster, which never passes through `queue`.
    """
    parcel = message[-1]
    if type(parcel) is not Parcel or not parcel.size:
        return 0
    return 0 if parcel.is_stashed or type(message) is NewRoster else parcel.size


def _unpacked_at_home(message: Message) -> Message:
    *fields, parcel = message
    if type(parcel) is not Parcel:
        return message
    objects = [item.value if type(item) is Export else item for item in parcel.objects]
    parcel = Parcel(parcel.data, objects, parcel.size, entries_of(parcel.onward()))
    return tuple.__new__(type(message), (*fields, parcel))
