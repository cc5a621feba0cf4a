"""Getting each batch across once and in order, over a route that may drop, repeat and reorder.

A `Channel` numbers the batches for one other node, and keeps them until they are acknowledged.
A transport calls `take` for a packet, and `accept` with one. Whenever either leaves more to send,
the channel pushes. Time passes only in `tick`, so a process that was suspended blames nobody.

The node's lock is held around every method.
"""

from __future__ import annotations

from collections import deque

from dcesh_ray.node.messages import Batch
from dcesh_ray.node.node import Node
from dcesh_ray.serialize.endpoint import NodeId

#: No new batch leaves while this many bytes are unacknowledged.
WINDOW = 32 * 2**20
#: With more than this unacknowledged, each batch asks to be acknowledged at once.
_ASKING_BYTES = WINDOW // 4
#: Otherwise an acknowledgement waits this long for a batch that is going its way.
_ACK_SECONDS = 0.3
_SILENT_SECONDS = 2.0
_FIRST_RESEND_SECONDS, _LAST_RESEND_SECONDS = 2.0, 30.0

#: A packet's flags. ANSWER asks for a packet in return at once. RESEND asks for all the batches
#: that have not been acknowledged.
ANSWER, RESEND = 1, 2


#: (number, ack, void, flags, batch), bare because it is marshalled at every hop:
#: - `number` is that of its batch, or 0 if it has none;
#: - the sender has taken all of the receiver's batches up to `ack`;
#: - nobody waits any more for the calls in the sender's batches up to `void`.
Packet = tuple[int, int, int, int, Batch]


def _size_of(batch: Batch) -> int:
    """Count a batch's messages, and the buffers that ride beside them in lists."""
    return len(batch[0]) + sum(sum(map(len, each)) for each in batch[1:] if type(each) is list)


class Channel:
    def __init__(self, node: Node, node_id: NodeId, in_use: set[NodeId]) -> None:
        """The channel keeps `node_id` in the set `in_use`, except from a `rest` to its next use."""
        self._node, self._post, self._membership = node, node.post, node.membership
        self._outboxes = node.post.outboxes
        self.node_id, self._in_use = node_id, in_use
        #: Whether `take` and `accept` may use their fast paths. It is safe to clear at any time.
        self._is_steady = False
        self._sent = 0
        self._unacked: deque[Batch] = deque()
        self._unacked_bytes = 0
        #: How many of the last batches are to be sent again.
        self._to_repeat = 0
        self._received = 0
        self._early: dict[int, Batch] = {}
        self._owes_ack = False
        self._void = self._their_void = 0
        #: The flags of a packet that must leave even with no batch, or None.
        self._flags: int | None = None
        #: From a failure of the route until the other side is heard again, only probes leave.
        self._is_broken = False
        #: The error with which the route last refused a packet. It is kept until a batch gets
        #: through.
        self.refusal: str | None = None
        #: The seconds for which the other side has been silent while something was expected of it.
        self.silence = 0.0
        self._since_probe = self._owed_for = self._stuck_for = 0.0
        self._patience = _FIRST_RESEND_SECONDS
        #: How many batches had been sent, and acknowledged, when the timers last looked.
        self._sent_before = self._acked_before = 0
        in_use.add(node_id)

    @property
    def is_settled(self) -> bool:
        return not (self._unacked or self._owes_ack or self._is_broken)

    def has_results(self) -> bool:
        """Say whether a RET or an ITEM has yet to be acknowledged."""
        return self._post.has_results(self.node_id, self._unacked)

    def has_mail(self) -> bool:
        """Say whether `take` would return a packet."""
        if self._flags is not None:
            return True
        if self._to_repeat or self._post.has_mail(self.node_id):
            return not self._is_broken and (self._to_repeat > 0 or self._has_room())
        return False

    def _has_room(self) -> bool:
        # A call that has not left has certainly not started, and can still be withdrawn. So calls
        # wait here until a new node is up, and while the node does not answer.
        if self.silence > _SILENT_SECONDS and self._unacked:
            return False
        return self._unacked_bytes < WINDOW and self.node_id not in self._membership.roster.starting

    def _review(self) -> None:
        """End a slow path: decide whether the fast ones will do, and push what is left to send."""
        is_mending = self._is_broken or self._to_repeat or self._flags is not None
        is_behind = self._early or self._their_void > self._received
        is_slow = self.silence > _SILENT_SECONDS
        self._is_steady = not (is_mending or is_behind or is_slow) and self._has_room()
        self._in_use.add(self.node_id)
        if self.has_mail() and self.node_id not in self._membership.roster.dead:
            self._post.push(self.node_id, False)

    # Sending

    def take(self) -> Packet | None:
        """Return the next packet, or None."""
        return self._take_new() if self._is_steady else self._take_any()

    def _take_new(self) -> Packet | None:
        try:
            batch = self._post.take(self.node_id)
        except Exception as error:
            self._node.crash(error)
            return None
        if not batch:
            return None
        self._sent += 1
        self._unacked.append(batch)
        self._unacked_bytes += len(batch[0]) if len(batch) == 1 else _size_of(batch)
        self._owes_ack = False
        if self._outboxes.get(self.node_id):
            self._post.push(self.node_id, False)
        if self._unacked_bytes <= _ASKING_BYTES:
            return self._sent, self._received, self._void, 0, batch
        self._is_steady = False
        return self._sent, self._received, self._void, ANSWER, batch

    def _take_any(self) -> Packet | None:
        flags, self._flags = self._flags, None
        packet = self._take_due()
        if flags is not None:
            number, _, _, own_flags, batch = packet or (0, 0, 0, 0, ())
            packet = number, self._received, self._void, flags | own_flags, batch
        if packet is not None:
            self._owes_ack, self._owed_for = False, 0.0
        self._review()
        return packet

    def _take_due(self) -> Packet | None:
        """Return a packet with the batch that is next, if one may leave."""
        if self._is_broken:
            return None
        if not self._to_repeat:
            return self._take_new() if self._has_room() else None
        batch = self._unacked[-self._to_repeat]
        self._to_repeat -= 1
        flags = ANSWER if self._unacked_bytes > _ASKING_BYTES else 0
        return self._sent - self._to_repeat, self._received, self._void, flags, batch

    # Receiving

    def accept(self, packet: Packet) -> None:
        """Take in a packet, and deliver the batches that are now in order."""
        number, ack, void, flags, batch = packet
        self.silence = 0.0
        if ack == self._sent:
            self._unacked.clear()
            self._unacked_bytes = 0
        else:
            self._drop_batches_up_to(ack)
        try:
            if self._is_steady and number == self._received + 1 and not (flags or void):
                self._received = number
                self._owes_ack = True
                self._node.receive(self.node_id, batch)
            else:
                self._mend(void, flags)
                self._put_in_order(number, batch)
                self._review()
        except Exception as error:  # The rest of the batch is lost, and will be acknowledged.
            self._node.crash(error)

    def _drop_batches_up_to(self, ack: int) -> None:
        while len(self._unacked) > max(self._sent - ack, 0):
            self._unacked_bytes -= _size_of(self._unacked.popleft())

    def _mend(self, void: int, flags: int) -> None:
        self._is_steady = False
        if self._is_broken or flags & RESEND or self._to_repeat > len(self._unacked):
            self._is_broken, self._to_repeat = False, len(self._unacked)
        if void > self._their_void:
            self._their_void = void
            self._node.incoming.cancel_calls_from({self.node_id})
        if flags & ANSWER:
            self._speak(0)

    def _put_in_order(self, number: int, batch: Batch) -> None:
        if number:  # A duplicate is acknowledged again, as the first acknowledgement may be lost.
            self._owes_ack = True
        if number > self._received:
            self._early[number] = batch
        while (number := self._received + 1) in self._early:
            self._received = number
            self._node.receive(self.node_id, self._early.pop(number), number <= self._their_void)

    # Failures, and the passing of time

    def broke(self) -> None:
        """Note that the route has failed, and may have lost packets in either direction."""
        self._note_progress()
        self._is_broken, self._is_steady = True, False
        self._in_use.add(self.node_id)

    def probe(self) -> None:
        """Have the next packet ask for an answer. The caller must then push."""
        self._since_probe = 0.0
        self._speak(ANSWER | RESEND if self._is_broken else ANSWER)

    def _speak(self, flags: int) -> None:
        self._flags, self._is_steady = flags | (self._flags or 0), False

    def void_calls(self) -> None:
        """Tell the other side that nobody waits any more for the calls that have left so far."""
        self._void = self._sent

    def _note_progress(self) -> None:
        """Restart the timers that traffic resets, which spares the fast paths from doing so."""
        acked = self._sent - len(self._unacked)
        if acked > self._acked_before:
            self._stuck_for, self._patience, self.refusal = 0.0, _FIRST_RESEND_SECONDS, None
        if self._sent > self._sent_before:
            self._owed_for = 0.0
        self._sent_before, self._acked_before = self._sent, acked

    def tick(self, seconds: float, period: float, is_expected: bool) -> None:
        """If something `is_expected` of the other side, probe it after each `period` of silence.

        The caller must then push, if the channel `has_mail`.
        """
        self._note_progress()
        if not (self._unacked or self._is_broken):
            self.refusal = None
        if self._owes_ack:
            self._owed_for += seconds
            if self._owed_for >= _ACK_SECONDS:
                self._speak(0)
        if is_expected or self._unacked or self._is_broken or self._post.has_mail(self.node_id):
            self._wait_for_answer(seconds, period)
        else:
            self.silence = 0.0

    def _wait_for_answer(self, seconds: float, period: float) -> None:
        self.silence += seconds
        self._since_probe += seconds
        if self.silence > _SILENT_SECONDS:
            self._is_steady = False
        if (self._is_broken or self.silence >= period) and self._since_probe >= period:
            self.probe()
        self._stuck_for = self._stuck_for + seconds if self._unacked else 0.0
        # Resend only if the other side answers and yet lacks our batches. While it is silent,
        # further copies would just pile up.
        if self._stuck_for >= self._patience and self.silence < 2 * period:
            self._to_repeat, self._stuck_for, self._is_steady = len(self._unacked), 0.0, False
            self._patience = min(2 * self._patience, _LAST_RESEND_SECONDS)

    def rest(self) -> bool:
        """Leave `in_use` if nothing is under way, and say whether it did. It then needs no tick."""
        if not self.is_settled or self.silence or self._flags is not None:
            return False
        if self._post.has_mail(self.node_id):
            return False
        self.refusal, self._is_steady = None, False
        self._in_use.discard(self.node_id)
        return True
