"""An object that each node of its locus makes for itself, from the same arguments.

The arguments are kept by the keeper, as a piece of `Code`. So they outlive every other node, they
cross to each node once, and each node drops its object when the last handle has gone.
"""

from __future__ import annotations

import uuid
import weakref
from functools import partial
from time import monotonic
from typing import Any

from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray._frames import calls_user_code, hiding_our_frames
from dcesh_ray.handles import RemoteCallable, current_node, load, par
from dcesh_ray.handles.context import is_here
from dcesh_ray.handles.sturdy import OPEN, make_handle
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.messages import Remote
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.scheduler import current_caller, invoke
from dcesh_ray.scheduler.task import for_all_callers
from dcesh_ray.serialize import operations
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.kinds import FUNCTIONS
from dcesh_ray.serialize.parcels import Parcel, restashed
from dcesh_ray.serialize.payloads import Args, Kwargs, cannot_pack, name_of, try_packing
from dcesh_ray.serialize.pointers import ByReference, Code, Proxy, export_of, is_homebound
from dcesh_ray.shipping.definitions import CALL
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy.turns import Turn
from dcesh_ray.supervisor import supervisor_of
from dcesh_ray.supervisor.pools import best_nodes

#: After a constructor has failed, calls get its error for this long before it is tried again.
_FAILURE_SECONDS = 5.0
_CHANGES = (operations.SET, operations.DELETE, "__setitem__", "__delitem__")


@hiding_our_frames
def rebuilt(make: Pinned, /, *args: Any, **kwargs: Any) -> Any:
    """Make the object on every node of the locus, and return its handle."""
    node = Mark(make).find_node()
    node.locate(Mark(make).locus)
    source = RebuiltSource.begin(node, uuid.uuid4().hex, make, args, kwargs)
    return make_handle(source, source.build_everywhere(name_of(make)))


class _Recipe(Code):
    """A rebuilt object's maker and arguments, which the keeper holds unopened."""

    is_one_part = True

    def __init__(self, parcel: Parcel) -> None:
        self._parcel = parcel

    def part(self, locus: str) -> Parcel:
        return self._parcel


def _keep_recipe(node: Node, parcel: Parcel) -> _Recipe:
    return _Recipe(restashed(node.endpoint, parcel))


class RebuiltSource:
    """The caller's side: the `HandleSource` of a rebuilt handle."""

    def __init__(
        self, node: Node, key: str, locus: str, retries: int, code: Code | Proxy, warm: set[NodeId]
    ) -> None:
        self.node, self.key, self.locus = node, key, locus
        self._retries, self._code = retries, code
        #: A pool's nodes that have tried to build the object, and those that have been asked to.
        self._warm, self._asked = warm, set(warm)
        #: The pool's latest set of nodes, once all of them are warm.
        self._all_warm: frozenset[NodeId] | None = None
        #: The replicas that died as they built. Callers must see that, if it happens again.
        self._suspects: set[str] = set()

    @classmethod
    def begin(cls, node: Node, key: str, make: Pinned, args: Args, kwargs: Kwargs) -> RebuiltSource:
        """Leave the recipe with the keeper."""
        mark, endpoint = Mark(make), node.endpoint
        node.outgoing.begin_burst()
        try:
            parcel = Packer(endpoint, _Installer((key, make, args, kwargs))).pack()
        except Exception as error:
            named = [*((f"args[{n}]", arg) for n, arg in enumerate(args)), *kwargs.items()]
            parts = [(f"an argument of `{name_of(make)}`", *each) for each in named]
            raise cannot_pack(parts, partial(try_packing, endpoint), error) from None
        code = node.ask(node.roster.keeper, _keep_recipe, parcel)
        return cls(node, key, mark.locus, mark.retries, code, set())

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.key, self.locus, self._retries, self._code, set(self._warm))

    def recipe(self) -> tuple[Pinned, Args, Kwargs]:
        built: Built = load(self._code)[CALL]
        return built.recipe

    def is_here(self, is_branch: bool) -> bool:
        return is_here(self.locus, is_branch)

    def value(self) -> Any:
        return load(self._code)[CALL].value()

    def request(self, name: str, method: str | None, args: Args, kwargs: Kwargs) -> RemoteRequest:
        if method in _CHANGES and self.locus in self.node.roster.pools:
            raise DceshError(
                f"`{name}` cannot be set through this handle: each replica of `{self.locus}` has "
                "its own object, and only one would change. Pass the value to the constructor"
            )
        subject = self.key, method, False
        how = self.locus, CALL, (), self._retries, Remote, None, subject, self._prefer_warm
        return RemoteRequest(name, self._code, args, kwargs, *how)

    def build_everywhere(self, name: str) -> Any:
        """Have each node of the locus build the object, and return the object's info."""

        def build(node_id: NodeId | None) -> Any:
            return self.node.outgoing.call(lambda *_: self._opening(name, node_id), (), {})

        roster = self.node.roster
        if not roster.pools.get(self.locus):
            return build(None)
        node_ids = best_nodes(roster, self.locus)
        infos = par(*(partial(build, node_id) for node_id in node_ids))
        self._warm.update(node_ids)
        return infos[0]

    def _opening(self, name: str, node_id: NodeId | None) -> RemoteRequest:
        """Describe a call that only builds: on that replica, for as long as it is in its pool."""

        def among(node_ids: frozenset[NodeId]) -> frozenset[NodeId]:
            return node_ids & {node_id} or node_ids

        return self.request(name, OPEN, (), {})._replace(among=among)

    def _prefer_warm(self, node_ids: frozenset[NodeId]) -> frozenset[NodeId]:
        """Select the replicas that have built the object, and have the others build it."""
        if node_ids is self._all_warm or self._warm.issuperset(node_ids):
            self._all_warm = node_ids
            return node_ids
        self._warm.intersection_update(self.node.roster.nodes.values())
        self._warm.update(each for each in node_ids if locus_in(each) in self._suspects)
        for node_id in node_ids - self._warm - self._asked:
            self.node.on_housekeeper(partial(self._warm_up, node_id))
        self._asked = set(node_ids)
        return node_ids & self._warm or node_ids

    def _warm_up(self, node_id: NodeId) -> None:
        def on_end(call: Continuation) -> None:
            self._warm.add(call.node_id)
            if isinstance(call.take_outcome().failure, NodeLostError):
                self._suspects.add(locus_in(call.node_id))
            supervisor_of(self.node).rebalance(self.locus)

        if not self.node.is_closed:
            request = self._opening("rebuild", node_id)._replace(retries=0)
            self.node.outgoing.start(request, current_caller(), on_end)


def _arrive(*fields: Any) -> RebuiltSource:
    return RebuiltSource(current_node(), *fields)


class _Installer(tuple[str, Pinned, Args, Kwargs]):
    """Loads as a recipe's fragments. It is a tuple, so that functions in it cross as pointers."""

    def __call__(self) -> dict[int, Built]:
        node, key, recipe = current_node(), self[0], self[1:]
        # A handle that was loaded from a save has a new recipe, but still names the same object.
        built = _built.setdefault((node, key), Built(node, recipe))
        return {CALL: built}


_built: weakref.WeakValueDictionary[tuple[Node, str], Built] = weakref.WeakValueDictionary()


def is_building(node: Node) -> bool:
    """Say whether the node is making a rebuilt object now."""
    return any(each.is_building for (own, _), each in list(_built.items()) if own is node)


class Built:
    """One node's own object, which is made when it is first needed."""

    def __init__(self, node: Node, recipe: tuple[Pinned, Args, Kwargs]) -> None:
        self.recipe = recipe
        self._turn = Turn(node.lock)
        self._made: list[Any] = []
        #: The constructor's last error, its traceback, and the time at which to try again.
        self._failure: tuple[Exception, Any, float] | None = None

    @property
    def is_building(self) -> bool:
        return self._turn.is_wanted and not self._made

    @calls_user_code
    def value(self) -> Any:
        if self._made and not self._turn.is_wanted:
            return self._made[0]
        caller = current_caller()
        self._turn.enter(caller)
        try:
            if not self._made:
                self._made.append(self._build())
        finally:
            self._turn.leave(caller)
        return self._made[0]

    @calls_user_code
    def _build(self) -> Any:
        if self._failure is not None and monotonic() < self._failure[2]:
            raise self._failure[0].with_traceback(self._failure[1])
        make, args, kwargs = self.recipe
        try:
            with for_all_callers():
                self._failure, made = None, invoke(Mark(make).body(), args, kwargs)
        except Exception as error:
            self._failure = error, error.__traceback__, monotonic() + _FAILURE_SECONDS
            raise
        if issubclass(type(made), ByReference):
            return export_of(made).value
        if is_function(made) or is_homebound(made):
            return made
        raise TypeError(
            f"`{name_of(make)}` has rebuild=True, so it must give a function or a ref, and it gave "
            f"a {type(made).__name__}. Return dc.ref(...) of that"
        )


def is_function(value: Any) -> bool:
    return issubclass(type(value), (*FUNCTIONS, RemoteCallable))
