"""Getting each batch across once and in order, over a route that may drop, repeat and reorder.

A `Channel` numbers the batches for one other node, and keeps them until they are acknowledged.
`Channels` has all of a node's, and decides what to do about one that stays silent. Time passes only
in `tick`, so a process that was suspended blames nobody.

The node's lock is held around every method.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.messages import Batch
from dcesh_ray.node.node import Node
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.serialize.endpoint import NodeId, locus_in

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


PROBE_SECONDS = 1.0
NOTICE_SECONDS = 30.0
GIVE_UP_SECONDS = 180.0
_ABSENT_SECONDS = 2.0
#: Once a link has been given up, each later call waits this long for it to come back.
_GRACE_SECONDS = 10.0


class Channels(dict[NodeId, Channel]):
    """A node's channels, by the other node's id.

    Any thread may add one, with or without the lock.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._cut_for: dict[NodeId, float] = {}
        self._noticed: set[NodeId] = set()
        self._awaited_for: dict[NodeId, float] = {}

    def __missing__(self, node_id: NodeId) -> Channel:
        return self.setdefault(node_id, Channel(self._node, node_id))

    def tick(self, seconds: float, is_cut: Callable[[NodeId], bool]) -> list[NodeId]:
        """Let time pass, and return the nodes that have mail.

        A silent node that is not cut off is taken to be busy.
        """
        node = self._node
        roster = node.roster
        senders = {sender for sender, _ in list(node.incoming.calls)}
        called = {call.node_id for call in list(node.outgoing.cells.values())}
        # A node that nobody can call keeps its routes in order even when it is idle.
        is_watcher = not roster.has_address(node.node_id) or node.keeper is not None
        for node_id, channel in list(self.items()):
            if node_id in roster.dead:
                del self[node_id]
                self._cut_for.pop(node_id, None)
                self._awaited_for.pop(node_id, None)
                self._noticed.discard(node_id)
            elif node_id in roster.starting:
                if roster.is_device(node_id) and node_id in called:
                    self._mind_absence(node_id, seconds)
            else:
                is_busy = node_id in senders or node_id in called
                is_watched = is_watcher and roster.has_address(node_id)
                if roster.is_device(node_id):  # Its link may be paid for by the byte.
                    is_watched = bool(node.keeper and locus_in(node_id) in roster.lost_after)
                idle_period = max(2 * PROBE_SECONDS, len(self) / 50) if is_watched else None
                is_urgent = is_busy or not channel.is_settled
                period = PROBE_SECONDS if is_urgent or idle_period is None else idle_period
                if (limit := roster.lost_after.get(locus_in(node_id))) and node.keeper:
                    period = min(period, limit / 4)
                channel.tick(seconds, period, is_busy or idle_period is not None)
                if not is_driver(node_id):
                    self._mind_silence(channel, seconds, is_busy, is_cut(node_id))
                elif roster.is_named and channel.silence > PROBE_SECONDS:
                    # One driver that is away must not hold up the others.
                    node.outlet.printed(node_id)
                    if node_id in roster.away:
                        self._mind_silence(channel, seconds, is_busy, False)
        return [node_id for node_id, channel in list(self.items()) if channel.has_mail()]

    def _mind_absence(self, node_id: NodeId, seconds: float) -> None:
        """Say once that a call waits for a device which has not come."""
        node = self._node
        if (call := _a_users_call(node, node_id)) is None:
            return
        before = self._awaited_for.get(node_id, 0.0)
        self._awaited_for[node_id] = before + seconds
        if before < _ABSENT_SECONDS <= before + seconds:
            locus = locus_in(node_id).partition("/")[0]
            news = f"a call waits for a device to serve `{locus}`; on it, run "
            _tell_caller(node, call, f"{news}`{node.roster.devices[locus]}`")

    def _mind_silence(self, channel: Channel, seconds: float, is_busy: bool, is_cut: bool) -> None:
        node, node_id = self._node, channel.node_id
        limit = node.roster.lost_after.get(locus_in(node_id))
        if limit is not None and node.keeper is not None and channel.silence > limit:
            node.keeper.lose(node_id, f"it was silent for {limit:g} s (`lost_after`)")
        # A route that refuses a batch, as a full object store does, still lets probes through.
        is_cut = bool(is_cut and channel.silence) or channel.refusal is not None
        cut_for = self._cut_for.pop(node_id, 0.0) + seconds if is_cut else 0.0
        if max(channel.silence, cut_for) < NOTICE_SECONDS:
            self._noticed.discard(node_id)
        elif node.roster.is_device(node.node_id):
            pass  # It is far more likely that the device is away itself, which its callers say.
        elif node_id not in self._noticed and (call := _a_users_call(node, node_id)):
            self._noticed.add(node_id)
            why = "cannot be reached" if is_cut else "may be busy in compiled code, or frozen"
            why = "its device may be away" if node.roster.is_device(node_id) else why
            why = "has lost its link to Ray Client's server" if is_driver(node_id) else why
            _tell_caller(
                node,
                call,
                f"locus `{locus_in(node_id)}` has been silent for {NOTICE_SECONDS:g} s, and {why}"
                f"{_in_brackets(channel.refusal)}; a call from `{node.locus}` still waits for it",
            )
        if not is_cut:
            self._cut_for.pop(node_id, None)
            return
        if not is_busy:
            cut_for = min(cut_for, GIVE_UP_SECONDS - _GRACE_SECONDS)
        elif cut_for >= GIVE_UP_SECONDS:
            cut_for = GIVE_UP_SECONDS - _GRACE_SECONDS
            channel.void_calls()
            channel.broke()
            ends = node.locus, locus_in(node_id), channel.refusal
            node.give_up_on(node_id, lambda locus: _unreachable(locus, *ends))
        self._cut_for[node_id] = cut_for


def _a_users_call(node: Node, node_id: NodeId) -> Continuation | None:
    """Find a call that waits for that node. A notice about it must not have to go there too."""
    calls = (call for call in node.outgoing.users_calls() if call.node_id == node_id)
    return next((call for call in calls if node.outlet.reader_for(call.origin)[0] != node_id), None)


def _tell_caller(node: Node, call: Continuation, news: str) -> None:
    if call.on_output is None:
        node.say(news, call.origin)
    else:
        call.on_output("stderr", f"dcesh: {news}\n")


def _in_brackets(refusal: str | None) -> str:
    return "" if refusal is None else f" (sending failed with {refusal})"


def _unreachable(locus: str, one: str, other: str, refusal: str | None) -> NodeLostError:
    return NodeLostError(
        locus,
        f"`{one}` and `{other}` could not reach each other for {GIVE_UP_SECONDS / 60:g} minutes"
        f"{_in_brackets(refusal)}. Both may be alive, and later calls work once the link is back",
    )
