"""An object that each node of its locus makes for itself, from the same arguments.

The arguments are kept by the keeper, as a piece of `Code`. So they outlive every other node, they
cross to each node once, and each node drops its object when the last handle has gone.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.groups.every import Every
from dcesh_ray.handles import current_node, load, par
from dcesh_ray.handles.context import is_here
from dcesh_ray.handles.sturdy import OPEN, make_handle
from dcesh_ray.loans.packing import Call
from dcesh_ray.loans.snapshots import Freezer, current_freezer, freezing
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.messages import Remote
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.scheduler import current_caller
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.parcels import Parcel, restashed
from dcesh_ray.serialize.payloads import Args, Kwargs, cannot_pack, name_of, try_packing
from dcesh_ray.serialize.pointers import Code, CodeName, Proxy
from dcesh_ray.shipping.definitions import CALL, enter_table
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy import kept
from dcesh_ray.sturdy.built import CATCH_UP, Built, Installer, Reinstaller, bind_built
from dcesh_ray.supervisor import supervisor_of
from dcesh_ray.supervisor.pools import best_nodes


@hiding_our_frames
def rebuilt(make: Pinned, /, *args: Any, **kwargs: Any) -> Any:
    """Make the object on every node of the locus, and return its handle."""
    node = Mark(make).find_node()
    node.locate(Mark(make).locus)
    source = RebuiltSource.begin(node, uuid.uuid4().hex, make, args, kwargs)
    return make_handle(source, source.build_everywhere(name_of(make)))


class Recipe(Code):
    """A rebuilt object's maker and arguments, which the keeper holds unopened, and its log."""

    is_one_part = True

    def __init__(self, parcel: Parcel, log: kept.Log) -> None:
        self.parcel, self.log = parcel, log

    def part(self, locus: str) -> Parcel:
        return self.parcel


class _Released(Code):
    """A recipe in a release. It takes its arguments from the first recipe, which it holds."""

    is_one_part = True

    def __init__(self, freezer: Freezer, key: str, make: Pinned, first: Any) -> None:
        self.release, self._freezer = freezer.release, freezer
        self._installer = Reinstaller((key, make, first))

    def part(self, locus: str) -> Parcel:
        with freezing(self._freezer):
            return Packer(self.release.node.endpoint, self._installer).pack()


def _keep_recipe(node: Node, key: str, parcel: Parcel) -> Recipe:
    log = kept.logs.setdefault((node, key), kept.Log(key))
    return Recipe(restashed(node.endpoint, parcel), log)


def _pack(node: Node, value: Any, user: str, args: Args, kwargs: Kwargs) -> Parcel:
    """Pack a value that holds these arguments, for the keeper."""
    try:
        return Packer(node.endpoint, value).pack()
    except Exception as error:
        named = [*((f"args[{n}]", arg) for n, arg in enumerate(args)), *kwargs.items()]
        parts = [(f"an argument of `{user}`", *each) for each in named]
        raise cannot_pack(parts, partial(try_packing, node.endpoint), error) from None


class RebuiltSource:
    """The caller's side: the `HandleSource` of a rebuilt handle."""

    def __init__(
        self,
        node: Node,
        key: str,
        locus: str,
        retries: int,
        code: Code | Proxy | CodeName,
        warm: set[NodeId],
        version: int = 0,
    ) -> None:
        #: What makes the object, on the node that has called it.
        self._make: Pinned | None = None
        #: The latest kept call that this handle knows of. No node answers it with less.
        self._version = version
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
        mark = Mark(make)
        node.outgoing.begin_burst()
        table = node.node_id if is_driver(node.node_id) else node.code_cache.tables.current_name()
        installer = Installer((Call(enter_table, (table,)), key, make, args, kwargs))
        parcel = _pack(node, installer, name_of(make), args, kwargs)
        code = node.ask(node.roster.keeper, _keep_recipe, key, parcel)
        source = cls(node, key, mark.locus, mark.retries, code, set())
        source._make = make
        return source

    def __reduce__(self) -> tuple[Any, ...]:
        code = self._code_to_send()
        return _arrive, (self.key, self.locus, self._retries, code, set(self._warm), self._version)

    def _code_to_send(self) -> Any:
        """In a job or a shared value, the object has a recipe that needs nothing of this driver."""
        if self._make is None or (freezer := current_freezer()) is None:
            return self._code
        if self not in freezer.codes:
            freezer.codes[self] = _Released(freezer, self.key, self._make, self._code)
            roster = self.node.roster
            node_ids = [roster.nodes[name] for name in roster.pools.get(self.locus, [self.locus])]
            freezer.release.bindings.append((node_ids, bind_built, self.key))
        return freezer.codes[self]

    def recipe(self) -> tuple[Pinned, Args, Kwargs]:
        built: Built = load(self._code)[CALL]
        return built.recipe

    def is_here(self, is_branch: bool, method: str | None = None) -> bool:
        # On the object's only node, a value is assigned as it is, and there is no copy to keep.
        is_for_all = method in kept.ASSIGNMENTS and self.locus != self.node.locus
        return is_here(self.locus, is_branch) and not is_for_all

    def watched(self, method: str, function: Callable[..., Any]) -> Callable[..., Any]:
        built: Built = load(self._code)[CALL]
        # Each rank of a group makes the same calls on its own object.
        token = uuid.uuid4().hex if self.locus in self.node.roster.groups else ""
        return built.watched(method, function, token, is_local=True)

    def value(self) -> Any:
        return load(self._code)[CALL].value(self._version)

    def request(self, name: str, method: str | None, args: Args, kwargs: Kwargs) -> RemoteRequest:
        if method in kept.ASSIGNMENTS:
            return self._keeping(name, method, args, kwargs)
        is_group = self.locus in self.node.roster.groups
        return self._request(name, method, args, kwargs, uuid.uuid4().hex if is_group else "")

    def request_to_every(
        self, method: str | None, keep: bool, args: Args, kwargs: Kwargs
    ) -> RemoteRequest:
        """Describe the call that `each` makes."""
        name = f"each {method or 'function'}"
        if keep or method in kept.ASSIGNMENTS:
            return self._keeping(name, method, args, kwargs)
        return self._request(name, method, args, kwargs, uuid.uuid4().hex)._replace(among=Every())

    def _request(
        self, name: str, method: str | None, args: Args, kwargs: Kwargs, token: str = ""
    ) -> RemoteRequest:
        """A call that every replica gets has a `token`."""
        subject = self.key, method, False, self._version, token
        how = self.locus, CALL, (), self._retries, Remote, None, subject, self._prefer_warm
        return RemoteRequest(name, self._code_to_send(), args, kwargs, *how)

    def _keeping(self, name: str, method: str | None, args: Args, kwargs: Kwargs) -> RemoteRequest:
        """Put a call in the log, and describe the call that has every replica make it now."""
        node = self.node
        parcel = _pack(node, (method, args, kwargs), name, args, kwargs)
        keeper = node.roster.keeper
        entry = kept.Entry(kept.slot_of(method, args), parcel, method in kept.DELETIONS)
        version, followers = node.ask(keeper, kept.record, self.key, entry, node.node_id)
        self._version = max(self._version, version)

        def settle(returned: int, raised: int) -> None:
            with suppress(DceshError):
                node.tell(keeper, kept.settle, self.key, version, returned, raised)

        request = self._request(name, CATCH_UP, (version,), {})
        return request._replace(among=Every(followers, settle))

    def build_everywhere(self, name: str) -> Any:
        """Have each node of the locus build the object, and return the object's info."""

        def build(node_id: NodeId | None) -> Any:
            return self.node.outgoing.call(lambda *_: self._opening(name, node_id), (), {})

        roster = self.node.roster
        if not roster.pools.get(self.locus) or self.locus in roster.groups:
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
