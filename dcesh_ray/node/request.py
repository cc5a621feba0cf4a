"""A request says which call to make. It is a value: building one sends nothing.

A handle builds a request, `Envelopes` packs it into a message, and `outgoing.py` sends that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dcesh_ray.node.code import Lender, OwnCode
from dcesh_ray.node.membership import Membership, closed, is_driver
from dcesh_ray.node.messages import FIXED, MOVABLE, Appl, Ask, Header, Remote, Subject, Trail
from dcesh_ray.serialize.endpoint import Endpoint, NodeId
from dcesh_ray.serialize.payloads import Args, Kwargs, pack_arguments
from dcesh_ray.serialize.pointers import Code, Proxy, address_of, trail_of

# A named tuple's own constructor is written in Python, and this is several times faster.
_new: Callable[..., Any] = tuple.__new__


class RemoteRequest(NamedTuple):
    """Run a fragment of some code on a locus, or on any replica of a pool."""

    #: What errors and traces call it.
    name: str
    target: Code | Proxy
    args: Args
    kwargs: Kwargs
    locus: str
    fragment: int
    #: The names of the arguments, for the error if one cannot cross.
    parameters: Sequence[str] = ()
    retries: int = 0
    kind: type[Remote] = Remote
    #: For a `live` call: the arguments whose objects stay here, and cross as refs.
    by_reference: Any = None
    subject: Subject | None = None
    #: Selects those of a pool's nodes that should get the call. It runs under the node's lock.
    among: Callable[[list[NodeId]], list[NodeId]] | None = None


class ApplRequest(NamedTuple):
    """Call the closure that a pointer names, or a method of the object that it names."""

    name: str
    target: Proxy
    args: Args
    kwargs: Kwargs
    method: str | None = None
    by_reference: Any = None
    #: The exception that the call carries into an `__exit__` or a generator, and may get back.
    thrown: BaseException | None = None
    #: Whether it leaves a block or releases a lock, and so must run even if its caller is stopped.
    is_closing: bool = False


#: Housekeeping: a function of this package that takes the node that it is sent to.
Question = Callable[..., Any]


class AskRequest(NamedTuple):
    """Call `question(node, *args)` on a node."""

    name: str
    target: None
    args: Args
    node_id: NodeId
    question: Question


Request = RemoteRequest | ApplRequest


class Envelopes:
    """Packs requests into messages. Packing may run the user's code, so no lock is held."""

    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        own_code: OwnCode,
        lender: Lender,
        locate: Callable[[str, Trail], NodeId | None],
    ) -> None:
        self._node_id, self._membership, self._endpoint = endpoint.node_id, membership, endpoint
        self._own_code, self._lender, self._locate = own_code, lender, locate

    def pack_remote(
        self, request: RemoteRequest, header: Header, inputs: list[Any] | None
    ) -> tuple[NodeId | None, Remote]:
        """Return the node that serves the locus, or None for a pool, and the message.

        The arguments' tensors that need gradients are added to `inputs`.
        """
        name, code, args, kwargs, locus, fragment, parameters, retries = request[:8]
        kind, by_reference, subject, _ = request[8:]
        roster = self._membership.roster
        node_id = roster.nodes.get(locus)
        if node_id is None and locus not in roster.pools:
            node_id = self._locate(locus, header[1])
        if isinstance(code, Code):
            home, number = self._node_id, self._own_code.number_of(code)
            if (node_id or locus) not in code.offered:
                self._lender.send_ahead(code, locus, node_id)
        else:
            home, number = self.name_code(code)
        to = None if retries or subject else node_id
        payload = pack_arguments(
            self._endpoint, to, name, args, kwargs, parameters, by_reference, inputs
        )
        pooling = MOVABLE if node_id is None else FIXED
        body = home, number, fragment, pooling, header[0], subject, None, payload
        return node_id, _new(kind, header + body)

    def pack_appl(
        self, request: ApplRequest, header: Header, inputs: list[Any] | None
    ) -> tuple[NodeId, Appl]:
        """Return the pointer's home, and the message."""
        name, pointer, args, kwargs, method, by_reference, _, _ = request
        _, node_id, ptr, _ = address_of(pointer)
        if method is not None and type(method) is not str:
            method = str.__str__(method)  # `marshal` would take a NumPy string for bytes.
        payload = pack_arguments(
            self._endpoint, node_id, name, args, kwargs, (), by_reference, inputs
        )
        return node_id, _new(Appl, (*header, ptr, method, payload))

    def pack_ask(self, k: int, request: AskRequest) -> Ask:
        name, _, args, _, question = request
        return Ask(k, question, pack_arguments(self._endpoint, None, name, args, {}))

    def inherited_trail(self, pointer: Proxy) -> Trail:
        """Return who hears a call that a thread of the user's makes through `pointer` on a locus.

        The thread belongs to no call, so it works for the call that brought it the pointer.
        """
        keeper = self._membership.roster.keeper
        return tuple(link for link in trail_of(pointer) if link[0] == keeper or is_driver(link[0]))

    def name_code(self, code: Code | Proxy) -> tuple[NodeId, int]:
        """Return the home of `code`, and its number there."""
        if not isinstance(code, Proxy):
            return self._node_id, self._own_code.number_of(code)
        holder, home, _, info = address_of(code)
        if holder is not self._endpoint:
            raise closed()
        return home, info.number
