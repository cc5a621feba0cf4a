"""The nodes' logs, put on one time line and joined into calls.

Two things are certain: a node's events happened in the order of its log, and a message was sent
before it was received. Clocks are believed as far as they agree with those two. Any part of a call
may be missing from the logs.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

# Each node, known by an id such as "A#3", logs these entries by its own clock:
#   ("send", ns, "REMOTE" | "APPL", peer, k, size, function, filename, line)
#   ("send", ns, "RET", peer, k, size, name of the exception or "")
#   ("receive", ns, kind, peer, k)
#   ("end", ns, "cancelled" | "lost", peer, k)
# The caller's node id and k identify a call.
Entry = tuple[Any, ...]
Logs = Mapping[str, Sequence[Entry]]

_MessageId = tuple[str, str, str, int]
_TICK = 2  # nanoseconds from a cause to its effect, at least


@dataclass(slots=True, eq=False)
class Call:
    """A REMOTE or an APPL, and what came of it. Times are nanoseconds into the trace."""

    number: int
    caller: str
    callee: str
    kind: str = "call"
    function: str = ""
    filename: str = ""
    line: int = 0
    size: int | None = None
    ret_size: int | None = None
    error: str = ""  # the name of the exception that its RET carried
    ending: str = ""  # "cancelled" or "lost", if the caller stopped waiting
    ret_arrived: bool = False
    messages: int = 0
    sent: int | None = None
    received: int | None = None
    answered: int | None = None
    resumed: int | None = None  # when the caller got the RET, or stopped waiting for it

    @property
    def site(self) -> str:
        return f"{self.filename}:{self.line}" if self.filename else ""


class Event(NamedTuple):
    time: int
    node_id: str
    what: str  # "send", "receive" or "end"
    kind: str  # "REMOTE", "APPL" or "RET"; for an end, "cancelled" or "lost"
    call: Call
    first: bool  # false only for the arrival of a message whose sending was recorded


@dataclass(frozen=True)
class Timeline:
    node_ids: list[str]  # in the order in which they come into play
    idle: list[str]  # loci that had no part in any call
    silent: list[str]  # loci that had a part, but whose log is missing
    events: list[Event]
    calls: list[Call]
    truncated: int | None

    @property
    def duration(self) -> int:
        return self.events[-1].time if self.events else 0

    @property
    def messages(self) -> int:
        return sum(call.messages for call in self.calls)

    @property
    def warning(self) -> str:
        if self.truncated is None:
            return ""
        return (
            f"Recording stopped early: a node reached the limit of {self.truncated:,} events. "
            "Its later messages are missing or partial here; trace a shorter part of the run."
        )

    def waited(self, call: Call) -> int:
        """Return how long the caller waited, up to the end of the trace if no answer came.

        In a truncated trace the answer may just be missing, so such a wait counts as 0.
        """
        if call.sent is None or (call.resumed is None and self.truncated is not None):
            return 0
        return (self.duration if call.resumed is None else call.resumed) - call.sent


def locus_of(node_id: str) -> str:
    return node_id.rpartition("#")[0]


def merge(logs: Logs, truncated: int | None) -> Timeline:
    calls: dict[tuple[str, int], Call] = {}
    events: list[Event] = []
    start = None
    for time, node_id, (what, _, kind, peer, k, *details) in in_causal_order(_settled(logs)):
        start = time if start is None else start
        time -= start
        on_caller = what == "end" or (what == "send") != (kind == "RET")
        caller, callee = (node_id, peer) if on_caller else (peer, node_id)
        call = calls.get((caller, k))
        if call is None:
            call = calls[caller, k] = Call(len(calls), caller, callee)
        first = True
        match what, kind:
            case "send", "RET":
                call.answered = time
                call.ret_size, call.error = details
            case "send", _:
                call.sent, call.kind = time, kind
                call.size, call.function, call.filename, call.line = details
            case "receive", "RET":
                first, call.ret_arrived = call.answered is None, True
                call.resumed = time if call.resumed is None else call.resumed
            case "receive", _:
                first = call.sent is None
                call.received, call.kind = time, kind
            case _:
                call.ending = kind
                call.resumed = time if call.resumed is None else call.resumed
        call.messages += first and what != "end"
        events.append(Event(time, node_id, what, kind, call, first))

    node_ids = list(
        dict.fromkeys(node_id for c in calls.values() for node_id in (c.caller, c.callee))
    )
    idle = sorted(set(map(locus_of, logs)) - set(map(locus_of, node_ids)))
    silent = sorted({locus_of(node_id) for node_id in node_ids if node_id not in logs})
    return Timeline(node_ids, idle, silent, events, list(calls.values()), truncated)


def _settled(logs: Logs) -> Logs:
    """Rewrite the logs so that a call which a pool moved to another replica is one message.

    It runs from its first sending to its last arrival, and `Network.stats()` also counts it once.
    """
    sent: set[tuple[str, int]] = set()
    moved_to: dict[tuple[str, int], str] = {}
    for node_id, log in logs.items():
        for entry in log:
            if entry[0] == "send" and entry[2] != "RET":
                if (node_id, entry[4]) in sent:
                    moved_to[node_id, entry[4]] = entry[3]
                sent.add((node_id, entry[4]))
    if not moved_to:
        return logs

    settled = {}
    for node_id, log in logs.items():
        kept: dict[object, Entry] = {}
        for i, entry in enumerate(log):
            what, time, kind, peer, k = entry[:5]
            call = (node_id, k) if what == "send" else (peer, k)
            if what == "end" or kind == "RET" or call not in moved_to:
                kept[i] = entry
            elif what == "send":
                kept.setdefault(call, (what, time, kind, moved_to[call], *entry[4:]))
            elif node_id == moved_to[call]:
                kept.pop(call, None)
                kept[call] = entry
        settled[node_id] = list(kept.values())
    return settled


def in_causal_order(logs: Logs) -> Iterator[tuple[int, str, Entry]]:
    """Yield every entry with its corrected time and its node's id, each cause before its effect."""
    sent_at = {
        _message(node_id, entry): entry[1]
        for node_id, log in logs.items()
        for entry in log
        if entry[0] == "send"
    }
    shift = _offsets(logs, sent_at)
    position = dict.fromkeys(logs, 0)
    unsent = set(sent_at)
    awaited: dict[_MessageId, str] = {}
    ready = [(log[0][1] + shift[node_id], node_id) for node_id, log in logs.items() if log]
    heapq.heapify(ready)
    now = ready[0][0] - _TICK if ready else 0

    while ready or awaited:
        if not ready:  # Logs that contradict each other still get an order.
            message, node_id = awaited.popitem()
            unsent.discard(message)
            ready.append((now, node_id))
        _, node_id = heapq.heappop(ready)
        log = logs[node_id]
        entry = log[position[node_id]]
        message = _message(node_id, entry)
        if entry[0] == "receive" and message in unsent:
            awaited[message] = node_id
            continue
        # A clock that is shown to be behind (it drifted, or was set back) stays corrected.
        now = max(now + _TICK, entry[1] + shift[node_id])
        shift[node_id] = now - entry[1]
        yield now, node_id, entry
        if entry[0] == "send":
            unsent.discard(message)
            if receiver := awaited.pop(message, None):
                heapq.heappush(ready, (now, receiver))
        position[node_id] += 1
        if position[node_id] < len(log):
            heapq.heappush(ready, (log[position[node_id]][1] + shift[node_id], node_id))


def _message(node_id: str, entry: Entry) -> _MessageId:
    what, _, kind, peer, k = entry[:5]
    return (node_id, peer, kind, k) if what == "send" else (peer, node_id, kind, k)


def _offsets(logs: Logs, sent_at: Mapping[_MessageId, int]) -> dict[str, int]:
    """Estimate what to add to each clock, from the quickest message each way, as NTP does."""
    quickest: dict[tuple[str, str], int] = {}
    peers: defaultdict[str, set[str]] = defaultdict(set)
    for node_id, log in logs.items():
        for entry in log:
            if (
                entry[0] == "receive"
                and (sent := sent_at.get(_message(node_id, entry))) is not None
            ):
                peer, delay = entry[3], entry[1] - sent
                quickest[peer, node_id] = min(delay, quickest.get((peer, node_id), delay))
                peers[node_id].add(peer)
                peers[peer].add(node_id)

    offsets: dict[str, int] = {}
    for first in logs:
        if first in offsets:
            continue
        offsets[first] = 0
        reached = [first]
        for node_id in reached:
            for peer in sorted(peers[node_id] - offsets.keys()):
                ahead = _ahead(quickest.get((node_id, peer)), quickest.get((peer, node_id)))
                offsets[peer] = offsets[node_id] - ahead
                reached.append(peer)
    return offsets


def _ahead(there: int | None, back: int | None) -> int:
    """Estimate how far a peer's clock is ahead, from the least apparent delay in each direction."""
    if there is None or back is None:
        return min(there or 0, 0) - min(back or 0, 0)
    return 0 if there >= 0 and back >= 0 else (there - back) // 2
