"""All of a node's channels, and what is done about one that stays silent."""

from __future__ import annotations

import shlex
from collections import OrderedDict
from collections.abc import Callable

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node import Node, Roster
from dcesh_ray.node.channels import Channel
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.serialize.endpoint import NodeId, locus_in

TICK_SECONDS = 0.2
PROBE_SECONDS = 1.0
NOTICE_SECONDS = 30.0
GIVE_UP_SECONDS = 180.0
_ABSENT_SECONDS = 2.0
_IDLE_PROBES_A_SECOND = 50
#: Once a link has been given up, each later call waits this long for it to come back.
_GRACE_SECONDS = 10.0


class Channels(dict[NodeId, Channel]):
    """A node's channels, by the other node's id. One is made when it is first asked for.

    Any thread may add one, with or without the lock. A channel with nothing under way rests, and
    costs a tick nothing until it is used again or its rest is over.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        #: The nodes whose channels the next tick looks at.
        self.in_use: set[NodeId] = set()
        self._clock = 0.0
        #: When each of the other channels began to rest, the earliest first.
        self._resting: OrderedDict[NodeId, float] = OrderedDict()
        self._cut_for: dict[NodeId, float] = {}
        self._noticed: set[NodeId] = set()
        self._awaited_for: dict[NodeId, float] = {}

    def __missing__(self, node_id: NodeId) -> Channel:
        return self.setdefault(node_id, Channel(self._node, node_id, self.in_use))

    def forget(self, node_id: NodeId) -> None:
        """Drop the channel to a node that has died."""
        for table in (self, self._resting, self._cut_for, self._awaited_for):
            table.pop(node_id, None)
        self.in_use.discard(node_id)
        self._noticed.discard(node_id)

    def tick(self, seconds: float, is_cut: Callable[[NodeId], bool]) -> list[NodeId]:
        """Let time pass, and return the nodes that have mail.

        A silent node that is not cut off is taken to be busy.
        """
        node, roster = self._node, self._node.roster
        self._clock += seconds
        called = {call.node_id for call in list(node.outgoing.cells.values())}
        busy = called | {sender for sender, _ in list(node.incoming.calls)}
        self.in_use.update(filter(self.__contains__, busy))
        self._end_rests()
        # They are sorted so that a simulation does the same for the same seed.
        for node_id in sorted(self.in_use):
            self._resting.pop(node_id, None)
            if node_id in roster.dead:
                self.forget(node_id)
            elif node_id in roster.starting:
                if roster.is_guest(node_id) and node_id in called:
                    self._report_absence(node_id, seconds)
            elif node_id in busy or not self._rest(self[node_id]):
                self._tick_one(self[node_id], seconds, node_id in busy, is_cut)
        return [node_id for node_id in sorted(self.in_use) if self[node_id].has_mail()]

    def _rest(self, channel: Channel) -> bool:
        """Let a channel rest if it can, and say whether it does."""
        node_id = channel.node_id
        if self._limit_for(node_id) is not None or not channel.rest():
            return False
        self._resting[node_id] = self._clock
        self._cut_for.pop(node_id, None)
        self._noticed.discard(node_id)
        return True

    def _end_rests(self) -> None:
        began_by = self._clock - self._idle_period()
        while self._resting and next(iter(self._resting.values())) <= began_by:
            node_id, _ = self._resting.popitem(last=False)
            if node_id not in self.in_use and self._is_watched(node_id):
                self[node_id].probe()
            self.in_use.add(node_id)

    def _idle_period(self) -> float:
        return max(2 * PROBE_SECONDS, len(self) / _IDLE_PROBES_A_SECOND)

    def _limit_for(self, node_id: NodeId) -> float | None:
        """Return the seconds of silence after which this node declares that one lost, if any."""
        node = self._node
        return None if node.keeper is None else node.roster.lost_after(node_id)

    def _is_watched(self, node_id: NodeId) -> bool:
        """Say whether that node is probed even while nothing is expected of it."""
        node, roster = self._node, self._node.roster
        if roster.is_guest(node_id):  # Its link may be paid for by the byte.
            return self._limit_for(node_id) is not None
        # A node that nobody can call keeps its routes in order even when it is idle.
        is_watcher = not roster.has_address(node.node_id) or node.keeper is not None
        return is_watcher and roster.has_address(node_id) and node_id != node.node_id

    def _tick_one(
        self, channel: Channel, seconds: float, is_busy: bool, is_cut: Callable[[NodeId], bool]
    ) -> None:
        node, roster, node_id = self._node, self._node.roster, channel.node_id
        is_watched = self._is_watched(node_id)
        is_idle = is_watched and not is_busy and channel.is_settled
        period = self._idle_period() if is_idle else PROBE_SECONDS
        if limit := self._limit_for(node_id):
            period = min(period, limit / 4)
        channel.tick(seconds, period, is_busy or is_watched)
        if not is_driver(node_id):
            self._check_silence(channel, seconds, is_busy, is_cut(node_id))
        elif roster.is_named and channel.silence > PROBE_SECONDS:
            # One driver that is away must not hold up the others.
            node.outlet.printed(node_id)
            if node_id in roster.away:
                self._check_silence(channel, seconds, is_busy, False)

    def _report_absence(self, node_id: NodeId, seconds: float) -> None:
        """Say once that a call waits for a device which has not come."""
        node = self._node
        if (call := _a_users_call(node, node_id)) is None:
            return
        before = self._awaited_for.get(node_id, 0.0)
        self._awaited_for[node_id] = before + seconds
        if before < _ABSENT_SECONDS <= before + seconds:
            locus, command = command_for(node.roster, locus_in(node_id))
            news = f"a call waits for a device to serve `{locus}`; on it, run `{command}`"
            _tell_caller(node, call, news)

    def _check_silence(self, channel: Channel, seconds: float, is_busy: bool, is_cut: bool) -> None:
        node, node_id = self._node, channel.node_id
        limit = self._limit_for(node_id)
        if limit is not None and node.keeper is not None and channel.silence > limit:
            node.keeper.lose(node_id, f"it was silent for {limit:g} s (`lost_after`)")
        # A route that refuses a batch, as a full object store does, still lets probes through.
        is_cut = bool(is_cut and channel.silence) or channel.refusal is not None
        cut_for = self._cut_for.pop(node_id, 0.0) + seconds if is_cut else 0.0
        if max(channel.silence, cut_for) < NOTICE_SECONDS:
            self._noticed.discard(node_id)
        elif node.roster.is_guest(node.node_id):
            pass  # It is far more likely that the device is away itself, which its callers say.
        elif node_id not in self._noticed and (call := _a_users_call(node, node_id)):
            self._noticed.add(node_id)
            why = "cannot be reached" if is_cut else "may be busy in compiled code, or frozen"
            why = "its device may be away" if node.roster.is_guest(node_id) else why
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


def command_for(roster: Roster, name: str) -> tuple[str, str]:
    """Return what a device must serve to be that locus or replica, and the command for it."""
    locus, _, own = name.partition("/")
    command = roster.extras["commands"][locus]
    if not own or own.isdigit():
        return locus, command
    return name, f"{command} --as {shlex.quote(own)}"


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
