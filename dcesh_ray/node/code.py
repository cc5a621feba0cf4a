"""Getting code to the node that is to run it, and unloading it when nothing can call it.

A REMOTE carries no code: it names it by its home and its number there. Small code is sent AHEAD of
its first call. Otherwise a node that lacks the code asks its home, once. `OwnCode` numbers the code
that was made here, `CodeCache` has the code that was loaded here, and `Lender` carries it between.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Container, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node.membership import KEEPER, Membership, is_driver
from dcesh_ray.node.messages import Ahead, Forget
from dcesh_ray.node.post import Post
from dcesh_ray.node.updates import DriverUpdates
from dcesh_ray.scheduler import Caller, Task, current_caller
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.crossing import Packer, TooLarge
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, locus_in
from dcesh_ray.serialize.parcels import Parcel, unpack
from dcesh_ray.serialize.payloads import cannot_load
from dcesh_ray.serialize.pointers import Code, Export

Fragments = Mapping[int, Any]

_numbers = itertools.count(1)


class CodeRecord(weakref.ref[Code]):
    """Outlives a piece of this node's code, and remembers which nodes must then unload it."""

    __slots__ = ("number", "readers")
    number: int
    readers: set[NodeId]


class OwnCode:
    """The code that was made on this node, by number."""

    def __init__(self, membership: Membership, drop: Callable[[CodeRecord], None]) -> None:
        self._lock = membership.lock
        self._drop = drop
        self.records: dict[int, CodeRecord] = {}

    def number_of(self, code: Code) -> int:
        if code.number not in self.records:
            with self._lock:
                code.number = code.number or next(_numbers)
                record = CodeRecord(code, self._drop)
                record.number, record.readers = code.number, set()
                self.records.setdefault(code.number, record)
        return code.number

    def lend(self, number: int, reader: NodeId) -> Code:
        record = self.records.get(number)
        code = None if record is None else record()
        if record is None or code is None:
            raise ReferenceError("the code was unloaded, as nobody waits for this call any more")
        record.readers.add(reader)
        return code


class _Entry:
    def __init__(self) -> None:
        self.fragments: Fragments | None = None
        #: The code, if its home has sent it unasked.
        self.ahead: Any = None
        #: The callers that wait for the fetch which is under way, or None if no fetch is.
        self.waiting: list[Caller] | None = None

    def is_not_loading(self) -> bool:
        return self.waiting is None or current_caller() not in self.waiting


#: A table of modules is a driver's, or that of the release with this number.
TableName = NodeId | int
Binder = Callable[[Any], Any]


class ModuleTables:
    """Keeps apart the user's modules of different drivers and releases.

    Only a named network's locus has more than one table, and overrides these methods.
    """

    def load(self, home: NodeId, number: int, fetch: Callable[[], Any]) -> Any:
        """Call `fetch`, which loads that code, with the code's table."""
        return fetch()

    def enter(self, name: Any) -> None:
        """Give the task, or the code that it loads, a table by its name or as `portable`."""

    def of(self, name: TableName) -> Any:
        """Return the table that has this name."""

    def current(self) -> Any:
        """Return the calling code's table."""

    def current_name(self) -> TableName | None:
        """Return what other nodes call that table."""

    def portable(self) -> Any:
        """Return what gives other nodes that table, for as long as this node lives."""

    def add_missing(self, release: Any) -> None:
        """Let a job open a shared value, whose release may have packages that the job's lacks."""

    def are_rivals(self, one: Any, other: Any) -> bool:
        """Say whether two modules, functions or classes are of two versions of one package."""
        return False

    def require_following(self, call: Any, value: Any) -> None:
        """Refuse a driver's call of its own object, if that could not follow the driver's edit."""

    def own_code(self) -> Any:
        """Return where that table keeps the code of the functions that are pinned on this node."""

    def using(self, table: Any) -> AbstractContextManager[None]:
        return nullcontext()

    def holding(self) -> AbstractContextManager[None]:
        """Keep the calling code's table inside this block, whatever asks to `enter` another."""
        return nullcontext()

    def use(self, call: Any, table: Any) -> None:
        """Give a call the table of the object that it is for, and the globals that go with it."""

    def note_shelf(self, shelf: Any) -> None:
        """Hear of the copies of globals that the current table's release has."""

    def binder(self, release: int, driver: NodeId, stand_ins: dict[int, int]) -> Binder:
        """Return what turns that driver's table into one that stays as the release has it."""
        return lambda table: table

    def outdate(self, driver: NodeId) -> None:
        """Have those tables use their `stand_ins`, as the driver's modules are about to change."""

    def stand_in(self, code: Any) -> Any:
        """Return the code that the calling code is to call in the place of this, if any."""


class CodeCache:
    """The code that this node has loaded."""

    def __init__(
        self,
        membership: Membership,
        fetch: Callable[[NodeId, int], Callable[[], Fragments]],
        open_part: Callable[[Any], Callable[[], Fragments]],
    ) -> None:
        """`fetch(home, number)` must return this node's `Code.part` of that code."""
        self._lock = membership.lock
        self._locus = locus_in(membership.node_id)
        self._fetch, self._open_part = fetch, open_part
        self.loaded: dict[tuple[NodeId, int], _Entry] = {}
        #: What a front end keeps on this node from one piece of code to the next.
        self.state: dict[str, Any] = {}
        self.tables = ModuleTables()

    def load(self, home: NodeId, number: int) -> Fragments:
        # The entry is made before the fetch, so a FORGET that overtakes the fetch still removes it.
        entry = self.loaded.get((home, number)) or self.loaded.setdefault((home, number), _Entry())
        while entry.fragments is None:
            caller = current_caller()
            with caller, caller.loading() if isinstance(caller, Task) else nullcontext():
                with self._lock:
                    is_first = entry.waiting is None and entry.fragments is None
                    if is_first:
                        entry.waiting = []
                    elif entry.waiting is not None:
                        entry.waiting.append(caller)
                if is_first:
                    self._fill(entry, home, number)
                elif entry.fragments is None:
                    wait_until(entry.is_not_loading)
        return entry.fragments

    def accept(self, home: NodeId, ahead: Ahead) -> None:
        entry = self.loaded.setdefault((home, ahead.code), _Entry())
        if entry.fragments is None:
            entry.ahead = ahead.payload

    def _fill(self, entry: _Entry, home: NodeId, number: int) -> None:
        try:
            part, entry.ahead = entry.ahead, None
            fetch = partial(self._fetch_fragments, home, number, part)
            entry.fragments = self.tables.load(home, number, fetch)
        finally:
            with self._lock:
                waiting, entry.waiting = entry.waiting or [], None
                if entry.fragments is None and not waiting:
                    self.loaded.pop((home, number), None)
            for caller in waiting:
                caller.wake()

    def _fetch_fragments(self, home: NodeId, number: int, part: Any) -> Any:
        fetched = None if part else self._fetch(home, number)
        try:
            return (fetched or self._open_part(part))()
        except Exception as error:
            raise cannot_load("the code", home, self._locus, error)  # noqa: B904

    def unload(self, home: NodeId, number: int) -> object:
        """Remove the code and return it, so that the caller can drop it on the right thread."""
        return self.loaded.pop((home, number), None)

    def unload_from(self, homes: set[NodeId]) -> list[object]:
        return [self.unload(*key) for key in list(self.loaded) if key[0] in homes]

    def forget(self, homes: set[NodeId]) -> None:
        """Have the front ends drop all that came from these nodes. Call it on the home thread."""
        for kept in list(self.state.values()):
            kept.forget(homes)

    def clear(self) -> None:
        self.loaded.clear()
        self.state.clear()


#: Code of up to this size goes with its first call, which avoids a round trip.
_SMALL = 60_000
_MOST_REPLICAS_AHEAD = 16
#: A driver that is silent for this long, as after Ctrl-Z, must not hold up other drivers' calls.
DRIVER_SECONDS = 5.0

ANY_LOCUS = ""


class UserModules:
    """The user's modules, which a driver lends along with its code. Other nodes have none."""

    #: This runs before any node hears that a module which it may have has changed.
    before_change: Callable[[], None] = staticmethod(lambda: None)

    def before_lending(self) -> None:
        """Announce what other nodes must know of the modules, if that has changed."""

    def note_lent(self, file: str) -> None:
        """Hear that code from this file may leave."""

    def read(self, name: str) -> Any:
        """Return what a node needs to import that module, or None if it is not the user's."""

    def read_for_import(self, name: str) -> Any:
        """Do as `read` does, and add what the module's top level is to see of other modules."""

    def may_be_named_in(self, pickled: Any) -> bool:
        """Say whether a pickle may need any of the modules."""
        return False

    def for_release(self) -> Any:
        """Return the modules that a release is to have."""


class Lender:
    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        own: OwnCode,
        post: Post,
        updates: DriverUpdates,
        ask: Callable[..., Any],
    ) -> None:
        self._membership, self._endpoint, self._own = membership, endpoint, own
        self._post, self._updates, self._ask = post, updates, ask
        self.modules = UserModules()

    # At the code's home

    def send_ahead(self, code: Code, locus: str, node_id: NodeId | None) -> None:
        code.offered |= {node_id or locus}
        roster = self._membership.roster
        node_ids = [node_id] if node_id else [roster.nodes[name] for name in roster.pools[locus]]
        self.modules.before_lending()
        for reader in node_ids if len(node_ids) <= _MOST_REPLICAS_AHEAD else ():
            if reader in roster.dead or reader in self._own.records[code.number].readers:
                continue
            try:
                parcel = self.packed(code.small_part(locus_in(reader), _SMALL), _SMALL)
            except TooLarge:
                return
            self._own.lend(code.number, reader)
            self._post.queue(reader, Ahead(code.number, parcel))

    def lend(self, number: int, reader: NodeId) -> Parcel:
        code = self._own.lend(number, reader)
        self.modules.before_lending()
        with self._membership.lock:
            self._updates.tell_modules(reader)
        return self.packed(code.part(locus_in(reader)), None)

    def packed(self, part: Any, most: int | None) -> Parcel:
        if type(part) is Parcel:
            return part
        return Packer(self._endpoint, part, pointers={}, most=most).pack()

    def parts_for_the_keeper(
        self, codes: Iterable[Code], packed: Container[int]
    ) -> dict[int, dict[str, Parcel]]:
        """Pack this code and all that it refers to, but for what the keeper has, or is `packed`."""
        found: dict[int, dict[str, Parcel]] = {}
        waiting = list(codes)
        for code in waiting:
            number = self._own.number_of(code)
            if code.is_deposited or number in found or number in packed:
                continue
            # The keeper must hear when to unload the code, even if its answer never reaches us.
            self._own.lend(number, KEEPER)
            parts = found[number] = {}
            for locus in [ANY_LOCUS] if code.is_one_part else self._membership.roster.nodes:
                # A call that needs this code will say what is wrong with it.
                with suppress(Exception):
                    parts[locus] = self.packed(code.part(locus), None)
                    waiting += codes_in(parts[locus])
        return found

    def note_deposited(self, parts: dict[int, dict[str, Parcel]]) -> None:
        """Record that the keeper has taken these parts. Until then, each try sends them again."""
        for number in parts:
            record = self._own.records.get(number)
            if parts[number] and record is not None and (code := record()) is not None:
                code.is_deposited = True

    def retire(self, record: CodeRecord) -> None:
        self._own.records.pop(record.number, None)
        for reader in record.readers:
            self._post.send(reader, Forget(record.number))

    # On the node that is to run the code

    def open(self, parcel: Parcel) -> Any:
        return unpack(self._endpoint, parcel, is_code=True)

    def fetch(self, home: NodeId, number: int) -> Any:
        if not (self._membership.roster.is_named and is_driver(home)):
            return self._ask(home, _lend, number, self._endpoint.node_id)
        try:
            return self._ask(home, _lend, number, self._endpoint.node_id)
        except NodeLostError:
            return self.fetch_from_keeper(home, number)

    def fetch_from_keeper(self, home: NodeId, number: int) -> Any:
        return self._ask(KEEPER, _lend_kept, home, number, self._endpoint.locus)


def codes_in(payload: Any) -> list[Code]:
    """Return the pieces of this node's code that a payload points to."""
    return [item.value for item in exports_in(payload) if issubclass(type(item.value), Code)]


def exports_in(payload: Any) -> list[Export]:
    objects = payload.objects if type(payload) is Parcel else ()
    return [item for item in objects if type(item) is Export]


def _lend(node: Any, number: int, reader: NodeId) -> Any:
    return node.lender.lend(number, reader)


def _lend_kept(node: Any, home: NodeId, number: int, locus: str) -> Any:
    return node.store.releases.code_of(home, number, locus)
