"""A driver's side of a release and of its will. `node/releases.py` says what they are."""

from __future__ import annotations

import linecache
import sys
from collections.abc import Iterable
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from itertools import takewhile
from typing import Any

from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray.handles.context import current_node
from dcesh_ray.node import Node
from dcesh_ray.node.code import ANY_LOCUS, Binder, codes_in
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.node.releases import PIECES, Packed, Release, Releases, release_of
from dcesh_ray.node.request import Question
from dcesh_ray.scheduler import current_caller, wait_until
from dcesh_ray.scheduler.locks import RLock
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import (
    Code,
    CodeInfo,
    CodeName,
    Proxy,
    address_of,
    held_with,
    hold_with,
)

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
        #: In a will: the piece that stands in for each piece of the driver's own code.
        self.stand_ins: dict[int, Piece] = {}
        #: See `Release.openers`.
        self.openers: dict[Any, tuple[int, int]] = {}
        #: For each rebuilt object in the value: its nodes, what binds it there, and its key.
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

    def take_pointer(self) -> Any:
        """Let go of the release. This object is in cycles, and may last until a collection."""
        self._pieces, self.stand_ins = {}, {}
        return vars(self).pop("pointer", None)

    def _pack_one(self, code: Code) -> Parcel | Exception:
        try:
            return self.node.lender.packed(code.part(ANY_LOCUS), None)
        except TransferError as error:
            return TransferError(str(error))
        except (DceshError, TimeoutError):
            raise
        except Exception as error:
            return TransferError(f"this code cannot be copied: {error!r}")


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
        #: What the will has for the modules as they are, and the nodes that have been told of that.
        self._stand_ins: dict[int, Piece] = {}
        self._bound: set[NodeId] = set()
        self._changes = 0
        #: The latest release of modules alone, and `_import_count` and `_changes` at its time.
        self._bare: Any = None
        self._bare_state = 0, 0
        self._lock = RLock()
        node.lender.modules.before_change = self._begin_anew

    @staticmethod
    def of(node: Node) -> Publisher:
        state = node.code_cache.state
        found: Publisher = state.get(__name__) or state.setdefault(__name__, Publisher(node))
        return found

    def forget(self, drivers: set[NodeId]) -> None:
        """It has nothing of other drivers."""

    def _begin_anew(self) -> None:
        """Leave the shared objects with the will's present code, and copy that anew for others."""
        node, bound, self._bound = self._node, self._bound, set()
        self._stand_ins, self._last_pointer, self._changes = {}, 0, self._changes + 1
        for record in list(node.own_code.records.values()):
            if (code := record()) is not None:
                code.is_deposited = False
        self._tell((each, _outdate, node.node_id) for each in bound)

    def _tell(self, questions: Iterable[tuple[Any, ...]]) -> None:
        node, loci = self._node, set(self._node.roster.loci())
        with (caller := current_caller()):
            calls = [node.tell(*it, on_end=caller.wake) for it in questions if it[0] in loci]
            wait_until(lambda: all(call.is_over for call in calls), _BINDING_SECONDS)
        for call in (call for call in calls if call.is_over):
            with suppress(NodeLostError):
                call.result()

    def _bind(self, release: NewRelease, payload: Parcel) -> None:
        """Have the objects that a shared value points to keep the modules of its release."""
        homes: dict[NodeId, list[int]] = {}
        for each in (each for each in payload.objects if issubclass(type(each), Proxy)):
            homes.setdefault(address_of(each).node_id, []).append(address_of(each).ptr)
        own = [([home], _bind_cells, pointers) for home, pointers in homes.items()]
        terms = self._node.node_id, {own: it.number for own, it in self._stand_ins.items()}
        questions = [
            (each, question, what, release.pointer, *terms)
            for node_ids, question, what in (*own, *release.bindings)
            for each in node_ids
        ]
        self._bound.update(each[0] for each in questions)
        self._tell(questions)

    def publish(self, release: NewRelease, payload: Any, target: Any) -> list[Parcel]:
        """Send a release, and any other code that a value or a call leads to. Return its parts.

        A shared value has no `target`.
        """
        with self._lock:
            return self._publish(release, payload, target)

    def release_for(self, pickled: Any) -> Any:
        """Return a release of modules alone, if a value with no pointers may name any of them."""
        node = self._node
        if not node.lender.modules.may_be_named_in(pickled):
            return None
        with self._lock:
            state = len(sys.modules), self._changes
            if state != self._bare_state:
                self._send_modules()
                self._bare = node.ask(KEEPER, _begin)
                node.ask(KEEPER, _fill, self._bare, [], self._modules_pointer, None, [], {}, {})
                self._bare_state = state[0], self._changes
            return self._bare

    def _publish(self, release: NewRelease, payload: Any, target: Any) -> list[Parcel]:
        pieces = release.pack()
        parts = [each for each in pieces if type(each) is Parcel]
        codes = [code for each in (payload, *parts) for code in codes_in(each)]
        codes += [target] if issubclass(type(target), Code) else []
        parts += self.update_will(codes, rereads_modules=release.has_code)
        others = list({it.number // PIECES: it.pointer for it in self._stand_ins.values()}.values())
        objects = payload.objects if type(payload) is Parcel else ()
        others += filter(None, (held_with(it) for it in objects if issubclass(type(it), Proxy)))
        contents = pieces, self._modules_pointer, self._node.node_id, others, release.openers
        cells = self._modules.cells if self._modules else {}
        self._node.ask(KEEPER, _fill, release.pointer, *contents, cells)
        if target is None:
            self._bind(release, payload)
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
        changes = self._changes
        if rereads_modules or code or import_count != self._import_count:
            self._send_modules()
        if changes != self._changes:
            return self.update_will(codes, rereads_modules=False)
        if release.has_code:
            node.ask(
                KEEPER, _fill, release.pointer, pieces, self._modules_pointer, None, [], {}, {}
            )
        self.has_will = True
        node.ask(KEEPER, _bequeath, node.node_id, code, self._modules_pointer)
        # Nothing counts as sent before the keeper has answered, as Ctrl-C may end the wait.
        node.lender.note_deposited(code)
        every = self._stand_ins | release.stand_ins
        self._stand_ins = {n: piece for n, piece in every.items() if n in node.own_code.records}
        release.take_pointer()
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


def publish_for_a_locus(node: Node, payload: Parcel) -> Any:
    """In a driver: give a release to a value that one of its calls is storing, and return that."""
    Publisher.of(node).publish(release := NewRelease(node), payload, None)
    return release.take_pointer()


def show_in_tracebacks(cells: dict[str, list[str]]) -> None:
    for file, lines in cells.items():
        linecache.cache.setdefault(file, (sum(map(len, lines)), None, lines, file))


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


def binder(node: Node, release: Any, *terms: Any) -> Binder:
    return node.code_cache.tables.binder(address_of(release).info.number, *terms)


def _bind_cells(node: Node, pointers: list[int], *terms: Any) -> None:
    bind = binder(node, *terms)
    for cell in filter(None, map(node.closures.cells.get, pointers)):
        cell.modules = bind(cell.modules)


def _outdate(node: Node, driver: NodeId) -> None:
    node.code_cache.tables.outdate(driver)
