"""A named network's figures for Ray's Prometheus endpoint. A call only notes its times."""

from __future__ import annotations

from collections import Counter, deque
from typing import Any

from ray.util import metrics

from dcesh_ray._clock import monotonic
from dcesh_ray.node import Node
from dcesh_ray.node.messages import Ask
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.transports.ray.internals import descriptors

_REPORT_SECONDS = 1.0
_BOUNDS = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600]
#: Each name is a series of its own in Prometheus, so further ones are counted together.
_MOST_FUNCTIONS = 200
_OF_A_LOCUS = ("network", "locus")
_OF_A_CALL = (*_OF_A_LOCUS, "function", "outcome")


class CallMetrics(Step):
    def __init__(self, node: Node, network: str) -> None:
        self._node, self._tags = node, {"network": network, "locus": node.locus}
        #: For each call that has ended: its function, its outcome, and its three times.
        self._ended: deque[tuple[str, str, float, float, float]] = deque()
        self._functions: set[str] = set()
        node.start_thread(self._keep_reporting)

    def on_arrival(self, call: CallIn) -> None:
        if call.kind is not Ask:
            call.notes[self] = [monotonic(), "unknown"]

    def before_unpacking(self, call: CallIn) -> None:
        if (note := call.notes.get(self)) is not None:
            note[1] = call.function_name

    def before_reply(self, call: Any, payload: Any, error: BaseException | None) -> None:
        if (note := call.notes.get(self)) is not None:
            outcome = "cancelled" if call.cancelled else "ok" if error is None else "error"
            now = monotonic()
            self._ended.append((note[1], outcome, note[0], call.started_at or now, now))

    def _keep_reporting(self) -> None:
        descriptors.seed_this_thread()
        calls = metrics.Counter("dcesh_calls", "Calls that have ended.", _OF_A_CALL)
        running = metrics.Histogram("dcesh_call_seconds", "Time to run.", _BOUNDS, _OF_A_CALL)
        waiting = metrics.Histogram("dcesh_queue_seconds", "Time to start.", _BOUNDS, _OF_A_CALL)
        queued = metrics.Gauge("dcesh_queued", "Calls that have yet to start.", _OF_A_LOCUS)
        restarts = metrics.Gauge("dcesh_restarts", "Nodes that were lost.", _OF_A_LOCUS)
        node = self._node
        while not node.closing.wait(_REPORT_SECONDS):
            counts: Counter[tuple[str, str]] = Counter()
            for _ in range(len(self._ended)):
                function, outcome, arrived, started, ended = self._ended.popleft()
                tags = self._tags_of(function, outcome)
                counts[function, outcome] += 1
                running.observe(ended - started, tags)
                waiting.observe(started - arrived, tags)
            for kind, count in counts.items():
                calls.inc(count, self._tags_of(*kind))
            with node.lock:
                unstarted = sum(not call.is_claimed for call in node.incoming.users_calls())
            queued.set(unstarted, self._tags)
            if (row := node.roster.members.get(node.locus)) is not None:
                restarts.set(row.restarts, self._tags)

    def _tags_of(self, function: str, outcome: str) -> dict[str, str]:
        if len(self._functions) < _MOST_FUNCTIONS:
            self._functions.add(function)
        name = function if function in self._functions else "other"
        return self._tags | {"function": name, "outcome": outcome}
