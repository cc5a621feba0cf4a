"""All that a node needs from the world around it. `transports/` gives it on Ray."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pickle import PickleBuffer
from typing import Any, Protocol

from dcesh_ray.node.membership import Roster
from dcesh_ray.serialize.endpoint import NodeId


class Transport(Protocol):
    #: Types that the transport must carry itself, beside the pickled bytes.
    opaque: tuple[type, ...]

    #: While its inbox is empty, a waiting thread may call this to read the links itself.
    reader: Callable[[Any], None] | None

    def push(self, node_id: NodeId, is_urgent: bool, /) -> None:
        """Send what `Post.take` has for that node. With `is_urgent`, this thread may do it."""

    def flush(self) -> None:
        """Wait a moment, with the GIL free, for what has been pushed to leave the process."""

    def adopt(self, roster: Roster, changed: Collection[NodeId]) -> None:
        """Follow a new roster. Only the `changed` nodes have joined, died or changed state."""

    def stop(self) -> None:
        """Send nothing more, as the node has closed."""

    def drain(self, seconds: float) -> None:
        """After `stop`, wait a little for whatever is still under way to end."""

    def crash(self, report: str) -> None:
        """Tell the keeper of an error of ours, and end the process unless it is the user's."""

    def stash(self, buffers: list[PickleBuffer]) -> Any:
        """Copy large buffers, as they are now, into one opaque object."""

    def unstash(self, stashed: Any) -> list[Any]:
        """Return those buffers, perhaps read-only.

        Raise `StashLost` if they went with their node.
        """

    def has_results_for(self, driver: NodeId) -> bool:
        """Say whether a driver that is away has yet to get a result from this node."""

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        """Call `action` after a while, on any thread. Return a function that calls that off."""


class Keeper(Protocol):
    """The writer of the roster. One node of a network has it: the driver, or a detached actor."""

    def locate(self, *names: str) -> None:
        """Publish a roster that has these loci, or raise."""

    def lose(
        self, node_id: NodeId, why: str, has_exited: bool = False, is_preempted: bool = False
    ) -> None:
        """Publish soon a roster in which that node is dead. A pre-emption uses up no restart."""

    def renew(self, group: str) -> None:
        """Publish a roster in which a group has new nodes. That uses up no restart."""

    def note_waiting(self, pool: str, sender: NodeId, count: int) -> None:
        """Hear that so many of a node's calls wait for a pool that has no replica."""

    def publish(self, **changes: Any) -> None:
        """Give these fields of every node's roster new values."""
