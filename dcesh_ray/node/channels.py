"""A node's channels, and what it does about one that stays silent."""

from __future__ import annotations

from collections.abc import Callable

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node.channel import Channel
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.node import Node
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.serialize.endpoint import locus_in

PROBE_SECONDS = 1.0
NOTICE_SECONDS = 30.0
GIVE_UP_SECONDS = 180.0
#: After that, how long each later call gives the link to come back.
_GRACE_SECONDS = 10.0


class Channels(dict[str, Channel]):
    """By life. The node's lock is held around `tick`, but any thread may add a channel."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._cut_for: dict[str, float] = {}
        self._noticed: set[str] = set()

    def __missing__(self, node_id: str) -> Channel:
        return self.setdefault(node_id, Channel(self._node, node_id))

    def tick(self, seconds: float, is_cut: Callable[[str], bool]) -> list[str]:
        """Gives the lives that have mail. A silent node that is not cut off is only busy."""
        node = self._node
        roster = node.roster
        senders = {sender for sender, _ in list(node.incoming.calls)}
        # A node that nobody can call keeps its routes in order even when it is idle.
        is_watcher = not roster.has_address(node.node_id) or node.keeper is not None
        for node_id, channel in list(self.items()):
            if node_id in roster.dead:
                del self[node_id]
                self._cut_for.pop(node_id, None)
                self._noticed.discard(node_id)
            elif node_id not in roster.starting:
                is_busy = node_id in senders or node.outgoing.load[node_id] > 0
                is_watched = is_watcher and roster.has_address(node_id)
                idle_period = max(2 * PROBE_SECONDS, len(self) / 50) if is_watched else None
                is_urgent = is_busy or not channel.is_settled
                period = PROBE_SECONDS if is_urgent or idle_period is None else idle_period
                if (limit := roster.lost_after.get(locus_in(node_id))) and node.keeper:
                    period = min(period, limit / 4)
                channel.tick(seconds, period, is_busy or idle_period is not None)
                if not is_driver(node_id):
                    self._mind_silence(channel, seconds, is_busy, is_cut(node_id))
                elif roster.is_named and channel.silence > PROBE_SECONDS:
                    node.post.printed(
                        node_id
                    )  # one driver that is away must not hold up the others
        return [node_id for node_id, channel in list(self.items()) if channel.has_mail()]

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
        elif node_id not in self._noticed and (call := _a_users_call(node, node_id)):
            self._noticed.add(node_id)
            why = "cannot be reached" if is_cut else "may be busy in compiled code, or frozen"
            node.say(
                f"locus `{locus_in(node_id)}` has been silent for {NOTICE_SECONDS:g} s, and {why}"
                f"{_in_brackets(channel.refusal)}; a call from `{node.locus}` still waits for it",
                call.trail,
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


def _a_users_call(node: Node, node_id: str) -> Continuation | None:
    return next((call for call in node.outgoing.users_calls() if call.node_id == node_id), None)


def _in_brackets(refusal: str | None) -> str:
    return "" if refusal is None else f" (sending failed with {refusal})"


def _unreachable(locus: str, one: str, other: str, refusal: str | None) -> NodeLostError:
    return NodeLostError(
        locus,
        f"`{one}` and `{other}` could not reach each other for {GIVE_UP_SECONDS / 60:g} minutes"
        f"{_in_brackets(refusal)}. Both may be alive, and later calls work once the link is back",
    )
