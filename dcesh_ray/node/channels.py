"""Getting each batch across once and in order, over a route that may drop, repeat and reorder.

A `Channel` numbers the batches for one other node, and keeps them until they are acknowledged.
Time passes only in `tick`, so a process that was suspended blames nobody.

The node's lock is held around every method.
"""

from __future__ import annotations

from collections import deque

from dcesh_ray.node.messages import Batch
from dcesh_ray.node.node import Node
from dcesh_ray.serialize.endpoint import NodeId

#: No new batch leaves while this many bytes are unacknowledged.
WINDOW = 32 * 2**20
_MOST_OWED = WINDOW // 4
#: An acknowledgement waits this long for a batch that is going its way.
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
    if len(batch) == 1:
        return len(batch[0])
    return len(batch[0]) + sum(sum(map(len, each)) for each in batch[1:] if type(each) is list)


class Channel:
    def __init__(self, node: Node, node_id: NodeId) -> None:
        self._node, self._post, self._membership = node, node.post, node.membership
        self.node_id = node_id
        self._sent = self._acked = 0
        self._unacked: deque[Batch] = deque()
        self._unacked_bytes = 0
        #: How many of the last batches are to be sent again.
        self._to_repeat = 0
        self._received = 0
        self._early: dict[int, Batch] = {}
        self._owed_bytes = 0
        self._void = self._their_void = 0
        #: The flags of a packet that must leave even with no batch, or None.
        self._flags: int | None = None
        #: From a failure of the route until the other side is heard again, only probes leave.
        self.is_broken = False
        #: The error with which the route last refused a packet. It is kept until a batch gets
        #: through.
        self.refusal: str | None = None
        #: The seconds for which the other side has been silent while something was expected of it.
        self.silence = 0.0
        self._since_probe = self._owed_for = self._stuck_for = 0.0
        self._patience = _FIRST_RESEND_SECONDS

    @property
    def is_settled(self) -> bool:
        return not (self._unacked or self._owed_bytes or self.is_broken)

    def has_results(self) -> bool:
        """Say whether a RET or an ITEM has yet to be acknowledged."""
        return self._post.has_results(self.node_id, self._unacked)

    def has_mail(self) -> bool:
        if self._flags is not None:
            return True
        if self._to_repeat or self._post.has_mail(self.node_id):
            return not self.is_broken and (self._to_repeat > 0 or self._has_room())
        return False

    def _has_room(self) -> bool:
        # A call that has not left has certainly not started, and can still be withdrawn. So calls
        # wait here until a new node is up, and while the node does not answer.
        if self.silence > _SILENT_SECONDS and self._unacked:
            return False
        return self._unacked_bytes < WINDOW and self.node_id not in self._membership.roster.starting

    def take(self) -> Packet | None:
        """Return the next packet, or None. Ask `has_mail` afterwards, as there may be more."""
        batch: Batch
        if self.is_broken:
            number, batch = 0, ()
        elif self._to_repeat:
            batch = self._unacked[-self._to_repeat]
            self._to_repeat -= 1
            number = self._sent - self._to_repeat
        elif self._has_room() and (batch := self._post.take(self.node_id)):
            number = self._sent = self._sent + 1
            self._unacked.append(batch)
            self._unacked_bytes += _size_of(batch)
        else:
            number, batch = 0, ()
        flags = self._flags
        if flags is None and not number:
            return None
        self._flags, self._owed_bytes, self._owed_for = None, 0, 0.0
        return number, self._received, self._void, flags or 0, batch

    def accept(self, packet: Packet) -> None:
        """Take in a packet, and deliver the batches that are now in order.

        Ask `has_mail` afterwards.
        """
        if self.node_id in self._membership.roster.dead:
            return
        number, ack, void, flags, batch = packet
        self.silence = 0.0
        while self._acked < ack:
            self._acked += 1
            self._unacked_bytes -= _size_of(self._unacked.popleft())
            self._stuck_for, self._patience, self.refusal = 0.0, _FIRST_RESEND_SECONDS, None
        if flags or void or self.is_broken or self._to_repeat:
            self._mend(void, flags)
        if not number:
            return
        self._owed_bytes += _size_of(batch)
        if self._owed_bytes > _MOST_OWED:
            self._speak(0)
        if number > self._received + 1:
            self._early[number] = batch
        while number == self._received + 1:
            self._received = number
            self._node.receive(self.node_id, batch, number <= self._their_void)
            if self._early and number + 1 in self._early:
                batch = self._early.pop(number := number + 1)

    def _mend(self, void: int, flags: int) -> None:
        if self.is_broken or flags & RESEND or self._to_repeat > len(self._unacked):
            self.is_broken, self._to_repeat = False, len(self._unacked)
        if void > self._their_void:
            self._their_void = void
            self._node.incoming.cancel_calls_from({self.node_id})
        if flags & ANSWER:
            self._speak(0)

    def _speak(self, flags: int) -> None:
        self._flags = flags | (self._flags or 0)

    def broke(self) -> None:
        """Note that the route has failed, and may have lost packets in either direction."""
        self.is_broken = True

    def void_calls(self) -> None:
        """Tell the other side that nobody waits any more for the calls that have left so far."""
        self._void = self._sent

    def tick(self, seconds: float, period: float, is_expected: bool) -> None:
        """If something `is_expected` of the other side, probe it after each `period` of silence."""
        if not (self._unacked or self.is_broken):
            self.refusal = None
        if self._owed_bytes:
            self._owed_for += seconds
            if self._owed_for >= _ACK_SECONDS:
                self._speak(0)
        if not (
            is_expected or self._unacked or self.is_broken or self._post.has_mail(self.node_id)
        ):
            self.silence = 0.0
            return
        self.silence += seconds
        self._since_probe += seconds
        if (self.is_broken or self.silence >= period) and self._since_probe >= period:
            self.probe()
        self._stuck_for = self._stuck_for + seconds if self._unacked else 0.0
        # Resend only if the other side answers and yet lacks our batches. While it is silent,
        # further copies would just pile up.
        if self._stuck_for >= self._patience and self.silence < 2 * period:
            self._to_repeat, self._stuck_for = len(self._unacked), 0.0
            self._patience = min(2 * self._patience, _LAST_RESEND_SECONDS)

    def probe(self) -> None:
        self._since_probe = 0.0
        self._speak(ANSWER | RESEND if self.is_broken else ANSWER)
