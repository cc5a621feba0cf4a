"""All that a node needs from the world: Ray gives it in `runtime/`, the tests in memory."""

from __future__ import annotations

from collections.abc import Callable
from pickle import PickleBuffer
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from dcesh_ray.node.roster import Roster


class Host(Protocol):
    #: Types that the transport must carry itself, beside the pickled bytes.
    opaque: tuple[type, ...]

    def push(self, life: str, now: bool) -> None:
        """`Post.take(life)` has something. With `now`, the calling thread has time to send it."""

    def flush(self) -> None:
        """Wait a moment, with the GIL free, for what has been pushed to leave the process."""

    def adopt(self, roster: Roster) -> None:
        """The roster has changed."""

    def stash(self, buffers: list[PickleBuffer]) -> Any:
        """Copy large buffers, as they are now, into one opaque object."""

    def unstash(self, stashed: Any) -> list[Any]:
        """Those buffers again, perhaps read-only. `StashLost` if they went with their node."""

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        """Call `action` after a while, on any thread. Gives a function that calls that off."""
