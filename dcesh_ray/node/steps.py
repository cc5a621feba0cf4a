"""The one way in which anything takes part in a call without being part of the protocol.

Gradients, the journal, the process around the node and the lost-change checks are each a `Step`.
A node runs its steps in the order in which they were added. Housekeeping calls skip them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from dcesh_ray._frames import Site
from dcesh_ray.node.membership import Roster
from dcesh_ray.node.messages import Appl, Remote, Trail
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
    #: The user's line that made it, if a warning may have to point there.
    site: Site | None = None
    #: What a step on the callee has left for its counterpart here.
    remark: Any = None


class CallIn:
    """What a step can see of a call that this node serves."""

    sender: NodeId
    k: int
    trail: Trail
    flags = 0
    #: The class of its message, and that message until its arguments have been unpacked.
    kind: type
    message: Remote | Appl
    #: The method that an APPL names, if it names one.
    method: str | None = None
    function: Any
    #: What tells the function's code from other code.
    code: Hashable
    #: The exception that an `__exit__` or a generator is given.
    thrown: BaseException | None = None
    #: A step may set this to built-in data, which the RET carries to `Step.on_remark`.
    remark: Any = None
    #: Set if the call uses a durable object. Its reply then leaves only once it has been stored.
    visit: Any = None
    #: What each step wants to remember about this call, by step.
    notes: dict[object, Any]

    @property
    def function_name(self) -> str:
        raise NotImplementedError


class Step:
    """Override the moments that you need. They are listed in the order of one call."""

    # On the caller's node

    def before_request(self) -> None:
        """Run before a request is built. A burst of calls, as of `parmap`, counts as one.

        It also runs before a stream's item leaves, as that is a message to the user's code too.
        """

    def before_sending(self, call: CallOut, request: Any) -> None:
        """Run before a `Request` is packed, again once for a burst."""

    # On the callee's node

    def before_loading(self, call: CallIn) -> None:
        """Run as the call starts, before its function is found."""

    def before_unpacking(self, call: CallIn) -> None:
        """Run once the function is known, before the arguments are unpacked."""

    def before_running(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        """Run just before the function."""

    def after_running(self, call: CallIn, value: Any, error: Exception | None) -> None:
        """Run just after the function, unless it was cancelled."""

    def before_packing(self, call: CallIn, box: list[Any]) -> None:
        """Run for a result or a stream's item that is not plain. A step may replace `box[0]`.

        Nothing else of ours holds the value, so its reference count tells who else keeps it.
        """

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        """Run as a call that has started ends, however it ends."""

    # On the caller's node again

    def on_remark(self, call: CallOut) -> None:
        """Run before the result is opened, if the RET has a remark."""

    def after_result(self, call: CallOut, value: Any) -> None:
        """Run when a caller that waited is given a result that is wholly a copy."""

    # At any time

    def on_roster(self, roster: Roster) -> None:
        """Run under the node's lock when the roster has changed."""

    def on_tick(self, seconds: float) -> None:
        """Run at each round of the node's upkeep, `seconds` after the last."""


class Steps:
    """A node's steps, as one list for each moment, so that a moment which none needs is free."""

    def __init__(self) -> None:
        self.before_request: list[Callable[[], None]] = []
        self.before_sending: list[Callable[[CallOut, Any], None]] = []
        self.before_loading: list[Callable[[CallIn], None]] = []
        self.before_unpacking: list[Callable[[CallIn], None]] = []
        self.before_running: list[Callable[[CallIn, Any, dict[str, Any]], None]] = []
        self.after_running: list[Callable[[CallIn, Any, Exception | None], None]] = []
        self.before_packing: list[Callable[[CallIn, list[Any]], None]] = []
        self.before_reply: list[Callable[[CallIn, Any, BaseException | None], None]] = []
        self.on_remark: list[Callable[[CallOut], None]] = []
        self.after_result: list[Callable[[CallOut, Any], None]] = []
        self.on_roster: list[Callable[[Roster], None]] = []
        self.on_tick: list[Callable[[float], None]] = []

    def add(self, step: Step) -> None:
        for moment, hooks in vars(self).items():
            if getattr(type(step), moment) is not getattr(Step, moment):
                hooks.append(getattr(step, moment))
