"""The closure heap, and the counting that frees its cells.

Only what leaves the node enters the heap. For each cell the owner counts copies of its pointer by
(holder, giver). A giver adds one in its ledger for the owner as it sends a copy; a holder takes its
own off when Python frees its proxy. One node's ledgers arrive in order, but two nodes' do not, so a
count can be negative for a while. The cell is freed when *every* count is zero: a copy whose gift
is still on its way has a giver whose own release is behind that gift.

A dead node's last ledger may never come, so an owner must in the end drop the counts that name it.
Follow any living copy back through its givers, as far as the first that got it from the dead. That
survivor has either released its own copy, behind all its gifts, or it now claims the copy as a gift
from itself. So once its ledgers have arrived, the argument above holds with no count of the dead.

Each survivor therefore sends CLAIMED, behind its ledger, to every owner whose pointers the dead
gave it, and names those owners to the keeper in DEATHS SEEN. When all have reported, the keeper's
DEATHS SETTLED tells each owner whose CLAIMED to expect. An owner drops the counts once those have
come, unless there has been another death since, as that may have cut off a claimant.

The node's lock is held around every method.
"""

from __future__ import annotations

import itertools
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from types import BuiltinMethodType, MethodType, MethodWrapperType
from typing import Any

from dcesh_ray.node.membership import Deaths, Membership
from dcesh_ray.scheduler.scheduler import Scopes
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import CodeInfo, Export, Info, Proxy, StateInfo, address_of

Changes = dict[tuple[int, NodeId, NodeId], int]
#: A pointer as a message carries it: its owner, its number there, and what its proxy must know.
Entry = tuple[NodeId, int, Info]
#: The `with` blocks that are open on an object. Each is the node that entered it, and the APPL that
#: leaves it.
Blocks = tuple[tuple[NodeId, Any], ...]


#: The value of a cell in a cycle that nobody could reach, until its counts have run out.
FREED = object()


class Cell:
    __slots__ = (
        "blocks",
        "counts",
        "gates",
        "key",
        "modules",
        "ptr",
        "ref_mode",
        "scopes",
        "touches",
        "value",
    )

    def __init__(
        self, ptr: int, key: tuple[Any, type, int], value: Any, modules: Any = None
    ) -> None:
        self.ptr = ptr
        self.key = key
        self.value = value
        self.ref_mode = key[2]
        self.scopes: Scopes | None = None
        self.blocks: Blocks = ()
        #: See `Export` for these two.
        self.gates: Any = None
        self.modules = modules
        self.counts: dict[tuple[NodeId, NodeId], int] = {}
        #: How often a message has used this cell or changed its counts.
        self.touches = 0


class Hold(weakref.ref[Proxy]):
    """Outlives a proxy, and remembers how many copies that stood for, and who gave them."""

    __slots__ = ("copies", "key")
    key: tuple[NodeId, int]
    copies: dict[NodeId, int]


class ClosureHeap:
    def __init__(
        self,
        node_id: NodeId,
        make_proxy: Callable[[NodeId, int, Info], Proxy],
        drop: Callable[[Any], None],
    ) -> None:
        self.node_id = node_id
        self.cells: dict[int, Cell] = {}
        self.holds: dict[tuple[NodeId, int], Hold] = {}
        self.ledgers: defaultdict[NodeId, Changes] = defaultdict(dict)
        #: Values of freed cells. Their finalizers are user code, so the node's thread drops them.
        self.freed: list[Any] = []
        #: This number grows with every use of a cell, and with every new proxy.
        self.changes = 0
        self._make_proxy = make_proxy
        self._drop = drop
        self._pointers = itertools.count(1)
        self._by_identity: dict[tuple[Any, type, int], int] = {}
        self._dead = Deaths()
        #: The dead whose copies are still counted, as a survivor may have yet to claim them.
        self._unclaimed: set[NodeId] = set()
        #: For each node, the third parties whose pointers it has given to this one.
        self._passed_on: defaultdict[NodeId, set[NodeId]] = defaultdict(set)
        #: The numbers of deaths in the latest DEATHS SETTLED, in each node's latest CLAIMED, and in
        #: each CLAIMED that is still on its way.
        self._settled = 0
        self._claimed: dict[NodeId, int] = {}
        self._expected: dict[NodeId, int] = {}

    def touch(self, ptr: int) -> Cell:
        cell = self.cells[ptr]
        cell.touches += 1
        self.changes += 1
        return cell

    def empty(self, ptr: int) -> None:
        """Let go of a cell's value. The proxies inside it then release the rest of its cycle."""
        if (cell := self.cells.get(ptr)) is not None and cell.value is not FREED:
            self._let_go(cell)
            cell.value, cell.scopes, cell.key = FREED, None, (None, *cell.key[1:])

    def _let_go(self, cell: Cell) -> None:
        self._by_identity.pop(cell.key, None)
        if not self.freed:
            self._drop(None)
        self.freed.append(cell.value)

    def give(self, item: Export | Proxy, holder: NodeId) -> Entry:
        if isinstance(item, Export):
            key = (_identity(item.value), type(item.info), getattr(item.info, "ref_mode", 0))
            ptr = self._by_identity.get(key)
            if ptr is None:
                ptr = self._by_identity[key] = next(self._pointers)
                self.cells[ptr] = Cell(ptr, key, item.value, item.modules)
            if item.gates is not None:
                self.cells[ptr].gates = item.gates
            _add(self.touch(ptr).counts, (holder, self.node_id), 1)
            return self.node_id, ptr, item.info
        _, owner, ptr, info = address_of(item)
        if owner != holder:
            if not self.ledgers.get(owner):
                # This asks for a tidy, as there may be no batch going the owner's way.
                self._drop(None)
            self._note(owner, (ptr, holder, self.node_id), 1)
        return owner, ptr, info

    def accept(self, entry: Entry, giver: NodeId) -> Any:
        owner, ptr, info = entry
        if owner == self.node_id:
            return self.touch(ptr).value
        self.changes += 1
        if giver != owner:
            self._passed_on[giver].add(owner)
        old = self.holds.get((owner, ptr))
        proxy = None if old is None else old()
        if proxy is None:
            proxy = self._make_proxy(owner, ptr, info)
            # The callback is a queue's C method, so freeing a proxy runs no Python code and takes
            # no lock.
            hold = Hold(proxy, self._drop)
            hold.key, hold.copies = (owner, ptr), {}
            if old is not None:
                hold.copies, old.copies = old.copies, {}
            self.holds[owner, ptr] = hold
        _add(self.holds[owner, ptr].copies, giver, 1)
        return proxy

    def release(self, hold: Hold) -> None:
        owner, ptr = hold.key
        if self.holds.get(hold.key) is hold:
            del self.holds[hold.key]
        for giver, copies in hold.copies.items():
            self._note(owner, (ptr, self.node_id, giver), -copies)

    def settle(self, ledger: Changes) -> None:
        # A ledger has no order inside it, so nothing is freed until all of it is in.
        for (ptr, holder, giver), change in ledger.items():
            if holder not in self._dead or holder in self._unclaimed:
                _add(self.touch(ptr).counts, (holder, giver), change)
        self._free({ptr for ptr, _, _ in ledger})

    def count_closures(self) -> int:
        return sum(cell.key[1] not in (CodeInfo, StateInfo) for cell in self.cells.values())

    def count_pointed_to(self) -> int:
        """Count the cells that a call could use. A caller's state alone keeps no replica alive."""
        return sum(cell.key[1] is not StateInfo for cell in self.cells.values())

    def note_deaths(self, lost: set[NodeId], dead: Deaths) -> list[NodeId]:
        """Claim the copies that the newly `lost` gave. Return the owners that must get CLAIMED."""
        self._dead = dead
        self._unclaimed |= lost
        owners: set[NodeId] = set()
        for node_id in lost:
            self.ledgers.pop(node_id, None)
            self._claimed.pop(node_id, None)
            self._expected.pop(node_id, None)
            owners.update(self._passed_on.pop(node_id, ()))
        for others in self._passed_on.values():
            others -= lost
        for (owner, ptr), hold in self.holds.items():
            for giver in [giver for giver in hold.copies if giver in lost]:
                copies = hold.copies.pop(giver)
                _add(hold.copies, self.node_id, copies)
                self._note(owner, (ptr, self.node_id, self.node_id), copies)
        return sorted(owner for owner in owners if owner not in dead)

    def note_claim(self, claimant: NodeId, deaths: int) -> None:
        self._claimed[claimant] = deaths
        if self._expected.get(claimant) == deaths:
            del self._expected[claimant]
            self._forget_the_dead()

    def note_settled(self, deaths: int, claimants: dict[NodeId, int]) -> None:
        self._settled = deaths
        for claimant, latest in claimants.items():
            if claimant not in self._dead and self._claimed.get(claimant, 0) < latest:
                self._expected[claimant] = latest
        self._forget_the_dead()

    @property
    def has_forgotten_the_dead(self) -> bool:
        return not self._unclaimed

    def _forget_the_dead(self) -> None:
        if self.has_forgotten_the_dead or self._expected or self._settled < self._dead.count:
            return
        dead, self._unclaimed = self._unclaimed, set()
        self.changes += 1
        for cell in self.cells.values():
            cell.counts = {pair: n for pair, n in cell.counts.items() if dead.isdisjoint(pair)}
        self._free(set(self.cells))

    def _note(self, owner: NodeId, key: tuple[int, NodeId, NodeId], change: int) -> None:
        if owner not in self._dead:
            _add(self.ledgers[owner], key, change)

    def _free(self, candidates: set[int]) -> None:
        for ptr in candidates:
            cell = self.cells.get(ptr)
            if cell is not None and not cell.counts:
                self._let_go(self.cells.pop(ptr))


def _identity(value: Any) -> Any:
    """Return a key for `value`.

    `obj.method` is a new object each time, but must get an equal key.
    """
    if type(value) is MethodType:
        return id(value.__self__), id(value.__func__)
    # These compare by the identity of what they are bound to.
    return value if type(value) in (BuiltinMethodType, MethodWrapperType) else id(value)


def _add(counts: dict[Any, int], key: Any, change: int) -> None:
    total = counts.get(key, 0) + change
    if total:
        counts[key] = total
    else:
        counts.pop(key, None)


class Collector:
    def __init__(
        self,
        membership: Membership,
        heap: ClosureHeap,
        dropped: SimpleQueue[Any],
        retire_code: Callable[[Any], None],
        push: Callable[[NodeId, bool], None],
        on_home_thread: Callable[[Callable[[], object]], None],
    ) -> None:
        self._lock = membership.lock
        self._heap = heap
        #: The weak references of the proxies and code that Python has freed. None only asks for a
        #: `tidy`. The node's upkeep hands each item to `account`, and soon calls `tidy`.
        self.dropped = dropped
        self._retire_code = retire_code
        self._push = push
        self._on_home_thread = on_home_thread

    def account(self, dropped: Any) -> None:
        if dropped is not None:
            with self._lock:
                if isinstance(dropped, Hold):
                    self._heap.release(dropped)
                else:
                    self._retire_code(dropped)

    def catch_up(self) -> None:
        """Account for all that was freed, so that the next batches take the releases along."""
        self._drain()
        self.dropped.put(None)  # An owner that gets no next batch needs a tidy.

    def tidy(self) -> None:
        """Send the releases that no batch has taken along, and let go of the freed closures."""
        with self._lock:
            self._drain()
            freed, self._heap.freed = self._heap.freed, []
            owners = [node_id for node_id, changes in self._heap.ledgers.items() if changes]
        if freed:
            self._on_home_thread(freed.clear)
        for node_id in owners:
            self._push(node_id, False)

    def discard(self, value: Any) -> None:
        """Let go of `value` on the thread where its finalizers belong."""
        self._heap.freed.append(value)
        self.dropped.put(None)

    def _drain(self) -> None:
        with suppress(Empty):
            while True:
                self.account(self.dropped.get_nowait())
