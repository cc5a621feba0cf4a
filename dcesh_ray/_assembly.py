"""Puts a node together. This file shows everything that runs on a call, beside the core.

Each part is a `Step` (`node/steps.py`). A plain call runs only the moments that these have:

    step                  moments of a plain call                       on which node
    SharedProcess         before_request                                all, in one process
    DriversSurroundings   before_request                                a driver
    Edits                 before_request                                a driver
    LocusSurroundings     before_request before_unpacking before_reply  a locus
    CallersModes          before_sending                                all
    Journal               before_loading before_unpacking before_reply  a locus on Ray

These join later or leave, so that a call pays for them only where they are needed:

    FirstCall             before_sending                                a driver, for one call
    GradientNotes         before_unpacking before_reply                 once gradients have come
    DriversTurns          before_loading before_reply                   a named network's locus
    Tables                before_loading before_unpacking before_reply  a named network's locus
    CallMetrics           before_unpacking before_reply on_arrival      the same, if Ray has metrics
    Moves                 before_loading                                once a driver has to move
    FailedReloads         before_loading                                once a reload has failed
    Rank                  before_loading                                a rank of a group
    Leaving               before_loading                                once it has begun to retire
    NoNewNodes            before_sending                                once its keeper has died

`Supervisor`, `Subjects` and loans see only the calls that are theirs. A test holds this table.
This file may import every layer below `transports/`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dcesh_ray.checks.result_changes import ResultChecks
from dcesh_ray.groups.calls import call_for
from dcesh_ray.handles import make_proxy
from dcesh_ray.handles.gradients import GradientStep
from dcesh_ray.handles.modes import CallersModes
from dcesh_ray.loans.upkeep import LoanUpkeep
from dcesh_ray.node import Keeper, Node, Transport
from dcesh_ray.node.steps import Step
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.subjects import Subjects
from dcesh_ray.supervisor import Supervisor


def make_node(
    node_id: NodeId,
    transport: Transport,
    keeper: Keeper | None,
    make_surroundings: Callable[[Node], Step],
    lock: Any = None,
) -> Node:
    """Return a node for any transport. Its surroundings are the step for the process around it."""
    node = Node(node_id, transport, make_proxy, keeper, lock)
    loans = LoanUpkeep(node)
    node.surroundings = make_surroundings(node)
    node.outgoing.supervisor = supervisor = Supervisor(node, call_for)
    steps = node.steps
    steps.add(node.surroundings)
    steps.add(gradients := GradientStep(steps))
    steps.add(CallersModes(gradients))
    steps.add(ResultChecks())
    steps.add(Subjects(node))
    steps.add(supervisor)
    steps.add(loans)
    return node
