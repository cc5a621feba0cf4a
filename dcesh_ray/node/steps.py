"""The one way in which anything takes part in a call without being part of the protocol.

A node runs its steps in the order in which they were added. `dcesh_ray/_assembly.py` lists them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

from dcesh_ray._frames import Site
from dcesh_ray.node.membership import Roster
from dcesh_ray.node.messages import Appl, Remote, Ret
from dcesh_ray.node.origin import Origin
from dcesh_ray.serialize.endpoint import NodeId


class CallOut:
    """What a step can see of a call that this node makes."""

    name = ""
    #: The code or the pointer that it calls. Holding it keeps it alive while the callee needs it.
    target: Any = None
    #: The node that it was sent to, once it has been.
    node_id = NodeId("")
    #: They travel with the call: see `messages.py`.
    flags = 0
    modes: Any = None
    #: The user's line that made it, if a message to the user may have to point there.
    site: Site | None = None


class Gate(Protocol):
    """Holds a call's reply back until it is safe to send."""

    def release(self, ret: Ret | None) -> None:
        """Take the call's RET, or None if nobody waits for it, and send it or an error."""

    def guards(self, value: object) -> bool:
        """Say whether the reply is held back for what the call does to this object."""


class CallIn:
    """What a step can see of a call that this node serves."""

    sender: NodeId
    k: int
    origin: Origin
    flags = 0
    #: The class of its message, and that message until its function starts.
    kind: type
    message: Remote | Appl
    #: The method that an APPL names, if it names one.
    method: str | None = None
    function: Any
    #: What tells the function's code from other code.
    code: Hashable
    #: The exception that an `__exit__` or a generator is given.
    thrown: BaseException | None = None
    #: Built-in data about its loans, which the RET carries to `Loans.settle`.
    remark: Any = None
    #: What it has on loan, if it has anything.
    frame: Any = None
    #: Its table of modules, where a node has several.
    modules: Any = None
    #: A step may set this. The reply then goes to the gate, and not to the outbox.
    gate: Gate | None = None
    #: What each step wants to remember about this call, by step.
    notes: dict[object, Any]

    @property
    def function_name(self) -> str:
        raise NotImplementedError


class Step:
    """Override the moments that you need. They are listed in the order of one call.

    A housekeeping call has only the first two of them.
    """

    # On the caller's node

    def before_request(self) -> None:
        """Run before a request is built. A burst of calls, as of `parmap`, counts as one.

        It also runs before a stream's item leaves, as that is a message to the user's code too.
        """

    def before_sending(self, call: CallOut, request: Any) -> None:
        """Run before a `Request` is packed. The later calls of a burst copy its flags and modes."""

    def after_packing(self, call: Any, parcel: Any) -> None:
        """Run before a call leaves, unless all its arguments are plain values."""

    # On the callee's node

    def on_arrival(self, call: CallIn) -> None:
        """Run under the node's lock as the call is queued, also for a housekeeping call."""

    def before_loading(self, call: CallIn) -> None:
        """Run as the call starts, before its function is found."""

    def find_subject(self, call: Any, fragments: Any) -> Callable[..., Any]:
        """Return the function for a REMOTE that has a `subject`. Only one step may do this."""
        raise NotImplementedError

    def before_unpacking(self, call: CallIn) -> None:
        """Run once the function is known, before the arguments are unpacked."""

    def after_unpacking(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        """Run just before the function, unless all its arguments are plain values."""

    def before_packing(self, call: CallIn, box: list[Any]) -> None:
        """Run for a result or a stream's item that is not plain. A step may replace `box[0]`.

        Nothing else of ours holds the value, so its reference count tells who else keeps it.
        """

    def after_item(self, call: CallIn, payload: Any) -> None:
        """Run when a stream's item has been packed."""

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        """Run as a call that has started ends, however it ends."""

    # On the caller's node again

    def after_result(self, call: CallOut, value: Any, parcel: Any) -> None:
        """Run when a caller that waited is given a result with no pointer in it."""

    # Apart from any call

    def on_bulletin(self, driver: NodeId, topic: Any, load: Callable[[], Any]) -> None:
        """Follow a change in a driver's process."""

    def on_output(self, stream: str, value: Any, site: Site | None) -> None:
        """In a driver: show a node's output that is not text, for the call made at `site`."""

    def on_roster(self, roster: Roster) -> None:
        """Run under the node's lock when the roster has changed."""

    def on_tick(self, seconds: float) -> None:
        """Run at each round of the node's upkeep, `seconds` after the last."""

    def on_ending(self, most_seconds: float) -> None:
        """Run as the node ends, once the user's threads have ended."""


S = TypeVar("S", bound=Step)


class Steps:
    """A node's steps, as one list for each moment, so that a moment which none needs is free."""

    def __init__(self) -> None:
        self.before_request: list[Callable[[], None]] = []
        self.before_sending: list[Callable[[CallOut, Any], None]] = []
        self.after_packing: list[Callable[[Any, Any], None]] = []
        self.on_arrival: list[Callable[[CallIn], None]] = []
        self.before_loading: list[Callable[[CallIn], None]] = []
        self.find_subject: list[Callable[[Any, Any], Callable[..., Any]]] = []
        self.before_unpacking: list[Callable[[CallIn], None]] = []
        self.after_unpacking: list[Callable[[CallIn, Any, dict[str, Any]], None]] = []
        self.before_packing: list[Callable[[CallIn, list[Any]], None]] = []
        self.after_item: list[Callable[[CallIn, Any], None]] = []
        self.before_reply: list[Callable[[CallIn, Any, BaseException | None], None]] = []
        self.after_result: list[Callable[[CallOut, Any, Any], None]] = []
        self.on_bulletin: list[Callable[[NodeId, Any, Callable[[], Any]], None]] = []
        self.on_output: list[Callable[[str, Any, Site | None], None]] = []
        self.on_roster: list[Callable[[Roster], None]] = []
        self.on_tick: list[Callable[[float], None]] = []
        self.on_ending: list[Callable[[float], None]] = []
        self.by_type: dict[type, Any] = {}

    def add(self, step: Step) -> None:
        """Add a step, unless one of its class is there."""
        if type(step) in self.by_type:
            return
        self.by_type[type(step)] = step
        for moment, default in vars(Step).items():
            if callable(default) and getattr(type(step), moment) is not default:
                getattr(self, moment).append(getattr(step, moment))

    def remove(self, step: Step) -> None:
        """Remove a step. A call that is going through a moment's list keeps the old list."""
        del self.by_type[type(step)]
        for moment, default in vars(Step).items():
            if callable(default):
                own = getattr(step, moment)
                setattr(self, moment, [each for each in getattr(self, moment) if each != own])

    def find(self, kind: type[S]) -> S:
        step: S = self.by_type[kind]
        return step
