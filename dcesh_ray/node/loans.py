"""What the core needs of `loans/`, which lends the caller's data to a call and brings it back.

A call with plain arguments whose code names no global has no ticket, and touches none of this.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, Protocol

from dcesh_ray.node.messages import Changes
from dcesh_ray.serialize.endpoint import NodeId


class Frame(Protocol):
    """What one running task has on loan. The methods are in the order of one call."""

    def begin(self, parcel: Any) -> None:
        """Fetch what the call's function and its packed arguments need."""

    def take_arguments(self, parcel: Any, arguments: Any) -> None: ...

    def resume(self) -> None:
        """Run when the task has waited, as another may have changed the node's globals."""

    def finish(self, box: list[Any], error: BaseException | None = None) -> Any:
        """Send the changes back. Return what to pack the result in `box`, or the error, with."""

    def close(self) -> None:
        """Run as the task ends, however it ends."""


class Loans(Protocol):
    #: The frames of this node's running tasks.
    frames: dict[Any, None]
    #: Empty unless objects that are kept, by this node or by those it calls, can use globals.
    keeping: list[bool]

    def lend(self, call: Any, request: Any, node_id: NodeId | None) -> tuple[Any, Any]:
        """Return the ticket and the payload of a call that is about to leave."""

    def open(self, call: Any) -> Frame | None:
        """Give a call that has arrived its frame, if it needs one."""

    def open_for_result(self, call: Any, box: list[Any]) -> Frame | None:
        """Do so for a call that has none, if the result in `box` needs one."""

    def accept(self, sender: NodeId, changes: Changes) -> None:
        """Queue the changes. This runs under the node's lock."""

    def settle(self, call: Any, parcel: Any) -> None:
        """Bring a call's changes into the caller's data, before its result is opened."""

    def clear(self) -> None:
        """Let go of everything, as the node ends."""

    def take_up(self, value: object) -> None:
        """Borrow the globals for the code in a value that has come by no call of this node's."""

    def detaching(self, release: Any) -> AbstractContextManager[object]:
        """Put the code that is packed inside this block in a release, with its globals."""
