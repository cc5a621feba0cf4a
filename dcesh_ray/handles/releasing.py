"""A driver's side of a release and of its will. `node/releases.py` says what they are."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from itertools import takewhile
from typing import Any

from dcesh_ray._errors import DceshError, TransferError
from dcesh_ray.handles.context import current_node
from dcesh_ray.node import Node
from dcesh_ray.node.code import ANY_LOCUS, codes_in
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.node.releases import Packed, Release, Releases, release_of
from dcesh_ray.node.request import Question
from dcesh_ray.scheduler import current_caller, wait_until
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import Code, CodeInfo, CodeName, Proxy, address_of, hold_with

#: A node that is stuck in C or away hears of a release later, and must not hold its driver up.
_BINDING_SECONDS = 2.0
#: The number of the release whose pieces are being packed.
_sealing: ContextVar[int | None] = ContextVar("sealing", default=None)


class Piece(CodeName):
    """Names a piece of a release. Outside that release, it also has a pointer to it."""

    home = KEEPER

    def __init__(self, number: int, pointer: Any) -> None:
        self.number, self.pointer = number, pointer

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        if (release := release_of(self.number)) == _sealing.get():
            return Piece, (self.number, None)
        return Piece, (self.number, self.pointer or current_node().ask(KEEPER, _find, release))


class NewRelease:
    """Gathers the pieces that a value leads to, as it is packed, and then sends them."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self._pieces: dict[Code, Piece] = {}
        #: For each rebuilt object in the value: its nodes, a question for them, and its key.
        self.bindings: list[tuple[list[NodeId], Question, Any]] = []

    @cached_property
    def pointer(self) -> Any:
        return self.node.ask(KEEPER, _begin)

    @property
    def number(self) -> int:
        return int(address_of(self.pointer).info.number)

    @property
    def has_code(self) -> bool:
        return bool(self._pieces)

    def name(self, code: Code) -> Piece:
        if code not in self._pieces:
            self._pieces[code] = Piece(self.number + len(self._pieces) + 1, self.pointer)
        return self._pieces[code]

    def pack(self) -> list[Parcel | Exception]:
        """Pack every piece. One that cannot be packed fails only the call that needs it."""
        parts: list[Parcel | Exception] = []
        token = _sealing.set(self.number)
        try:
            while due := list(self._pieces)[len(parts) :]:
                parts += map(self._pack_one, due)
        finally:
            _sealing.reset(token)
        return parts

    def _pack_one(self, code: Code) -> Parcel | Exception:
        try:
            return self.node.lender.packed(code.part(ANY_LOCUS), None)
        except TransferError as error:
            return TransferError(str(error))
        except (DceshError, TimeoutError):
            raise
        except Exception as error:
            return TransferError(f"this code cannot be copied: {error!r}")

    def bind(self, payload: Any) -> None:
        """Have the objects that a shared value points to keep the modules of this release."""
        objects = payload.objects if type(payload) is Parcel else ()
        homes: dict[NodeId, list[Proxy]] = {}
        for each in (each for each in objects if issubclass(type(each), Proxy)):
            homes.setdefault(address_of(each).node_id, []).append(each)
        node, loci = self.node, set(self.node.roster.loci())
        own = [
            ([home], _bind_cells, [address_of(each).ptr for each in pointers])
            for home, pointers in homes.items()
        ]
        with (caller := current_caller()):
            calls = [
                node.tell(each, question, self.pointer, node.node_id, what, on_end=caller.wake)
                for node_ids, question, what in (*own, *self.bindings)
                for each in loci.intersection(node_ids)
            ]
            wait_until(lambda: all(call.is_over for call in calls), _BINDING_SECONDS)


class Publisher:
    """Sends one driver's releases, and keeps its will up to date."""

    def __init__(self, node: Node) -> None:
        self._node = node
        #: The modules that were sent last, and the keeper's pointer to them.
        self._modules: Any = None
        self._modules_pointer: Any = None
        self.has_will = False
        #: At the will's last change: the newest pointer in the closure heap, and how many modules
        #: the process had imported.
        self._last_pointer = self._import_count = 0

    def publish(self, release: NewRelease, payload: Any, target: Any) -> list[Parcel]:
        """Send a release, and any other code that a value or a call leads to. Return its parts."""
        pieces = release.pack()
        parts = [each for each in pieces if type(each) is Parcel]
        codes = [code for each in (payload, *parts) for code in codes_in(each)]
        codes += [target] if issubclass(type(target), Code) else []
        parts += self.update_will(codes, rereads_modules=release.has_code)
        modules = self._modules_pointer
        self._node.ask(KEEPER, _fill, release.pointer, pieces, modules, self._node.node_id)
        return parts

    def update_will(self, codes: list[Code], rereads_modules: bool) -> list[Parcel]:
        """Add this code, and any other that has left this driver since. Return its parts."""
        node, last, import_count = self._node, self._last_pointer, len(sys.modules)
        with node.lock:
            cells = node.closures.cells  # They are in the order of their pointers.
            pointers = list(takewhile(lambda ptr: ptr > last, reversed(cells)))
            held = [cells[ptr].value for ptr in pointers]
        codes += [value for value in held if issubclass(type(value), Code)]
        code, release, pieces = self._pack_will(codes)
        # Finding the modules walks the user's folders, which is too slow to do for each value.
        if rereads_modules or code or import_count != self._import_count:
            self._send_modules()
        if release.has_code:
            node.ask(KEEPER, _fill, release.pointer, pieces, self._modules_pointer, None)
        self.has_will = True
        node.ask(KEEPER, _bequeath, node.node_id, code, self._modules_pointer)
        # Nothing counts as sent before the keeper has answered, as Ctrl-C may end the wait.
        node.lender.note_deposited(code)
        self._import_count, self._last_pointer = import_count, max(pointers, default=last)
        own = (part for parts in code.values() for part in parts.values())
        return [*own, *(each for each in pieces if type(each) is Parcel)]

    def _pack_will(self, codes: list[Code]) -> tuple[dict[int, Any], NewRelease, list[Any]]:
        """Return the will's new code, and the release and the pieces that have its globals."""
        lender, release = self._node.lender, NewRelease(self._node)
        code: dict[int, Any] = {}
        pieces: list[Any] = []
        token = for_will.set(release)
        try:
            while new := lender.parts_for_the_keeper(codes, code.keys()):
                code |= new
                pieces = release.pack() if release.has_code else []
                codes = [own for each in pieces for own in codes_in(each)]
        finally:
            for_will.reset(token)
        return code, release, pieces

    def _send_modules(self) -> None:
        if (modules := self._node.lender.modules.for_release()) != self._modules:
            parcel = Packer(self._node.endpoint, modules, pointers={}).pack()
            self._modules_pointer, self._modules = self._node.ask(KEEPER, _hold, parcel), modules


#: While a will is being packed: the release that is to have the copies of its globals.
for_will: ContextVar[NewRelease] = ContextVar("for_will")


def hold_with_pointers(payload: Any, release: Any) -> None:
    """Keep a shared value's release for as long as this node has any of the value's refs."""
    for each in payload.objects if release is not None and type(payload) is Parcel else ():
        if issubclass(type(each), Proxy) and type(address_of(each).info) is not CodeInfo:
            hold_with(each, release)


def _releases_of(node: Node) -> Releases:
    assert node.store is not None
    return node.store.releases


def _begin(node: Node) -> Release:
    return _releases_of(node).begin()


def _find(node: Node, number: int) -> Release:
    return _releases_of(node).find(number)


def _hold(node: Node, parcel: Parcel) -> Packed:
    return _releases_of(node).hold(parcel)


def _fill(node: Node, *contents: Any) -> None:
    _releases_of(node).fill(*contents)


def _bequeath(node: Node, driver: NodeId, code: Any, modules: Packed | None) -> None:
    _releases_of(node).bequeath(driver, code, modules)


def binder(node: Node, release: Any, driver: NodeId) -> Callable[[Any], Any]:
    """On a locus: return what gives an object its modules, from those that it has had so far."""
    return node.code_cache.tables.binder(address_of(release).info.number, driver)


def _bind_cells(node: Node, release: Any, driver: NodeId, pointers: list[int]) -> None:
    bind = binder(node, release, driver)
    for cell in filter(None, map(node.closures.cells.get, pointers)):
        cell.modules = bind(cell.modules)
