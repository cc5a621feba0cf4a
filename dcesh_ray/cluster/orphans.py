"""What a driver does when its Ray, or its whole network, has gone."""

from __future__ import annotations

from pickle import PickleBuffer
from typing import Any

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node import Node
from dcesh_ray.node.membership import Change, RosterRow, State
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.node.steps import CallOut, Step
from dcesh_ray.serialize.endpoint import StashLost
from dcesh_ray.supervisor import supervisor_of
from dcesh_ray.transports.ray.links import RayTransport
from dcesh_ray.transports.ray.session import Session

RAY_LOST = "the Ray on this machine has died, or has lost its cluster's head"


def lose_all(node: Node, why: str) -> None:
    """Fail every call to another node, now and later, with no call into Ray."""
    with node.lock:
        roster = node.roster
        ended = dict.fromkeys(set(roster.living()) - {node.node_id}, why)
        # No locus will return and no pool will grow, so no call may wait for either.
        rows: dict[str, RosterRow | None] = {
            name: _as_lost(row)
            for name, row in roster.members.items()
            if row.node_id != node.node_id
        }
        node.rosters.adopt(Change(rows, ended, settings={"elastic": frozenset()}))
        supervisor_of(node).fail_waiting_calls(why)
        node.steps.add(NoNewNodes(node, why))


def _as_lost(row: RosterRow) -> RosterRow:
    is_shed = row.state in (State.PENDING, State.RETIRING, State.SHED)
    return row._replace(state=State.SHED if is_shed else State.LOST, address=None, place=None)


class NoNewNodes(Step):
    """Fails a call to a locus that has no node, not even a dead one, as none will be started."""

    def __init__(self, node: Node, why: str) -> None:
        self._node, self._why = node, why

    def before_sending(self, call: CallOut, request: Any) -> None:
        if isinstance(request, RemoteRequest) and (locus := request.locus) != "driver":
            roster = self._node.roster
            if locus not in roster.nodes and not roster.pools.get(locus):
                raise NodeLostError(locus, self._why)


class DriversTransport(RayTransport):
    """Keeps a driver's large values away from a Ray that has gone.

    Touching a dead object store would end the process, and after a shutdown it would start a Ray.
    """

    def __init__(self, session: Session, *args: Any) -> None:
        self._session = session
        super().__init__(*args)

    def stash(self, buffers: list[PickleBuffer]) -> Any:
        # Nothing is lost with the value, as its call is about to fail with the callee's loss.
        return super().stash(buffers) if self._session.is_up() else None

    def unstash(self, stashed: Any) -> list[Any]:
        if not self._session.is_up():
            raise StashLost
        return super().unstash(stashed)
