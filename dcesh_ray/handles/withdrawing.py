"""Futures that keep to the standard contract: one that has started cannot be cancelled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TypeVar

from dcesh_ray._errors import DceshError
from dcesh_ray.handles.jobs import Branch, Job
from dcesh_ray.node import Continuation, Node
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize.endpoint import NodeId

T = TypeVar("T")

#: A node that does not answer in this time is taken to have started the call.
_ANSWER_SECONDS = 2.0
# A pool's call may be on its way to another replica just then.
_TRIES = 3


class PatientJob(Job[T]):
    def cancel(self) -> bool:
        withdraw([self])
        return self.cancelled()

    def running(self) -> bool:
        call = self._call
        if self.done() or not isinstance(call, Continuation):
            return not self.done() and isinstance(call, Branch) and call.is_claimed
        if not call.node_id:  # It waits for its pool's first replica.
            return False
        with suppress(DceshError, TimeoutError), Deadline(_ANSWER_SECONDS):
            return bool(self._node.ask(call.node_id, _has_started, self._node.node_id, call.k))
        return not self.done()


def withdraw(jobs: Iterable[Job[Any]]) -> None:
    """Cancel the jobs that have not started."""
    waiting = list(jobs)
    for _ in range(_TRIES):
        by_node: defaultdict[NodeId, dict[int, Job[Any]]] = defaultdict(dict)
        for job in waiting:
            if isinstance(call := job._call, Branch) and not call.is_claimed:
                Job.cancel(job)
            elif isinstance(call, Continuation) and not job.done():
                with job._node.lock:  # The call must not leave between the test and its end.
                    if not call.node_id:
                        Job.cancel(job)
                    else:
                        by_node[call.node_id][call.k] = job
        waiting = [
            job for node_id, there in by_node.items() for job in _withdraw_from(node_id, there)
        ]


def _withdraw_from(node_id: NodeId, jobs: dict[int, Job[Any]]) -> list[Job[Any]]:
    """Withdraw jobs from one node, and return the jobs that have moved to another meanwhile."""
    node = next(iter(jobs.values()))._node

    def cancel(answer: Continuation) -> None:
        with suppress(DceshError):
            for k in answer.result():
                Job.cancel(jobs[k])
        answered.set_result(None)

    # The answer counts even if it comes late, as those calls will then never run.
    answered: Job[None] = Job()
    with suppress(DceshError, TimeoutError):
        node.tell(
            node_id,
            _withdraw,
            node.node_id,
            list(jobs),
            on_end=lambda call: node.on_housekeeper(lambda: cancel(call)),
        )
        answered.result(_ANSWER_SECONDS)
    return [job for job in jobs.values() if getattr(job._call, "node_id", node_id) != node_id]


def _withdraw(node: Node, sender: NodeId, ks: list[int]) -> list[int]:
    with node.lock:
        return node.incoming.withdraw(sender, ks)


def _has_started(node: Node, sender: NodeId, k: int) -> bool:
    service = node.incoming.calls.get((sender, k))
    return service is not None and service.is_claimed
