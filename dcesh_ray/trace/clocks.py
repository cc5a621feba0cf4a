"""Puts the events of nodes whose clocks differ on one time line, each cause before its effect.

Two things are certain: a node's events happened in the order of its log, and a message was sent
before it was received. Clocks are believed as far as they agree with that.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

# A life is one life of a node, such as "A#3". Its log holds, on its own clock:
#   ("send", ns, "REMOTE" | "APPL", peer, k, size, function, filename, line)
#   ("send", ns, "RET", peer, k, size, name of the exception or "")
#   ("receive", ns, kind, peer, k)
#   ("end", ns, "cancelled" | "lost", peer, k)
# where the caller's life and k identify a call.
Entry = tuple[Any, ...]
Logs = Mapping[str, Sequence[Entry]]

_MessageId = tuple[str, str, str, int]
_TICK = 2  # nanoseconds from a cause to its effect, at least


def in_causal_order(logs: Logs) -> Iterator[tuple[int, str, Entry]]:
    """Every entry, with its life and its corrected time, in the order of those times."""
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
    """What to add to each clock, judged by the quickest message each way, as NTP does."""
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
    """How far a peer's clock is ahead, given the least apparent delay in each direction."""
    if there is None or back is None:
        return min(there or 0, 0) - min(back or 0, 0)
    return 0 if there >= 0 and back >= 0 else (there - back) // 2
