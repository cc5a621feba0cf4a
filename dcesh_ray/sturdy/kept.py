"""What a rebuilt object has been told since it was made: its kept calls, and those that were not.

The keeper has the `Log`, which numbers the kept calls. Each node's `Follower` makes them in that
order, whether they are new or it has started late. A call is in the log before any node has it. It
is then confirmed, which drops the earlier calls of its slot. A method that has raised on every node
stays too, as it may have changed the object first. Any other call that has raised is taken out.
"""

from __future__ import annotations

import uuid
import weakref
from bisect import bisect_right
from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.node import Node
from dcesh_ray.scheduler import invoke
from dcesh_ray.serialize import operations
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.kinds import is_immutable
from dcesh_ray.serialize.parcels import Parcel, restashed
from dcesh_ray.serialize.payloads import open_result

#: The operations that assign through a handle. Each is kept for its name or its key.
ASSIGNMENTS = {
    **dict.fromkeys((operations.SET, operations.DELETE), "attribute"),
    **dict.fromkeys(("__setitem__", "__delitem__"), "item"),
}


DELETIONS = (operations.DELETE, "__delitem__")


def slot_of(method: str | None, args: Any) -> Hashable:
    """Say which earlier calls a kept call takes the place of."""
    if method not in ASSIGNMENTS:
        return method or "__call__"
    is_a_key = is_immutable(args[0]) and not isinstance(args[0], slice)
    return ASSIGNMENTS[method], args[0] if is_a_key else uuid.uuid4().hex


class Entry(NamedTuple):
    #: A method's name, or what an assignment sets.
    slot: Hashable
    #: The method, its arguments and its keywords.
    parcel: Parcel
    is_deletion: bool
    is_confirmed: bool = False
    has_raised: bool = False


class Unkept(NamedTuple):
    #: The token of the first such call, and the log's version at the latest.
    token: str
    version: int


class Log:
    def __init__(self, key: str) -> None:
        self.key, self.version = key, 0
        #: In the order of their versions.
        self.entries: dict[int, Entry] = {}
        #: The versions of each slot's entries, and of the entries that may depend on any other.
        self._slots: dict[Hashable, list[int]] = {}
        self._barriers: list[int] = []
        #: The slots in which a change has been made and not kept.
        self.unkept: dict[Hashable, Unkept] = {}
        self.followers: set[NodeId] = set()
        #: Whether the object is known to be a mapping. In a list, one item can move the rest.
        self.is_mapping = False

    def add(self, entry: Entry) -> None:
        self.version += 1
        self.entries[self.version] = entry
        self._index(self.version, entry)

    def _index(self, version: int, entry: Entry) -> None:
        self._slots.setdefault(entry.slot, []).append(version)
        if type(entry.slot) is str or (_is_item(entry.slot) and self._may_move_items(entry)):
            self._barriers.append(version)

    def index_again(self) -> None:
        """Complete a log whose entries have come from the network's record."""
        for version, entry in self.entries.items():
            self._index(version, entry)

    def _may_move_items(self, entry: Any) -> bool:
        return not self.is_mapping and (entry.is_deletion or type(entry.slot[1]) is not int)

    def drop(self, version: int) -> None:
        slot = self.entries.pop(version).slot
        self._slots[slot].remove(version)
        if not self._slots[slot]:
            del self._slots[slot]
        if self._has_barrier(version - 1, version):
            self._barriers.remove(version)

    def _has_barrier(self, after: int, up_to: int) -> bool:
        return bisect_right(self._barriers, after) != bisect_right(self._barriers, up_to)

    def confirm(self, version: int) -> None:
        """Drop the entries whose place this one takes."""
        entry = self.entries[version] = self.entries[version]._replace(is_confirmed=True)
        if (unkept := self.unkept.get(entry.slot)) is not None and unkept.version < version:
            del self.unkept[entry.slot]
        earlier = [each for each in self._slots[entry.slot] if each < version]
        if type(entry.slot) is not str:
            earlier = self._overwritten(earlier, version)
        for each in earlier:
            self.drop(each)

    def _overwritten(self, earlier: list[int], version: int) -> list[int]:
        """Select those of a slot's earlier assignments that have left no trace."""
        found = []
        versions = [*earlier, version]
        for place, (own, following) in enumerate(pairwise(versions)):
            entry, after = self.entries[own], self.entries[following]
            # A kept method in between may have read it.
            if self._has_barrier(own - 1, following) or not after.is_confirmed:
                continue
            # A key's place in a mapping is decided by its deletion, and its first assignment since.
            is_first = place == 0 or self.entries[versions[place - 1]].is_deletion
            is_placing = _is_item(entry.slot) and (entry.is_deletion or is_first)
            if not is_placing or self._is_deleted_by(own, version):
                found.append(own)
        return found

    def _is_deleted_by(self, own: int, version: int) -> bool:
        return self.entries[version].is_deletion and not self._has_barrier(own - 1, version)

    def note_unkept(self, slot: Hashable, token: str) -> None:
        first = self.unkept.get(slot)
        self.unkept[slot] = Unkept(token if first is None else first.token, self.version)


def _is_item(slot: Hashable) -> bool:
    return type(slot) is tuple and slot[0] == "item"


#: By node and key. An object's recipes hold its log, and its `Built` holds its follower.
logs: weakref.WeakValueDictionary[tuple[Node, str], Log] = weakref.WeakValueDictionary()
_followers: weakref.WeakValueDictionary[tuple[Node, str], Follower] = weakref.WeakValueDictionary()


# Questions to the keeper


def record(node: Node, key: str, entry: Entry, sender: NodeId) -> tuple[int, tuple[NodeId, ...]]:
    """Add a call. Return its version, and the nodes that have the object."""
    log = logs[node, key]
    if sender != node.node_id:
        entry = entry._replace(parcel=restashed(node.endpoint, entry.parcel))
    log.add(entry)
    version = log.version
    try:
        _note_change(node, log)
    except BaseException:
        log.drop(version)
        raise
    log.followers = {each for each in log.followers if each not in node.roster.dead}
    for follower in log.followers:  # The caller may not wait for it, or may be stopped.
        node.tell(follower, _note_version, key, version)
    return version, tuple(log.followers)


def settle(node: Node, key: str, version: int, returned: int, raised: int) -> None:
    """Hear on how many nodes a call has returned, and on how many it has raised."""
    if (log := logs.get((node, key))) is None or (entry := log.entries.get(version)) is None:
        return
    if not raised:
        log.confirm(version)
    elif not returned and type(entry.slot) is str:
        log.entries[version] = entry._replace(has_raised=True)
    else:
        log.drop(version)
    if raised and returned:
        log.unkept.setdefault(entry.slot, Unkept("", version))
    _note_change(node, log)


def _note_change(node: Node, log: Log) -> None:
    assert node.store is not None
    node.store.record.note_change(log)


def _follow(node: Node, key: str, follower: NodeId) -> tuple[int, dict[Hashable, Unkept]]:
    log = logs.get((node, key)) or Log(key)
    log.followers.add(follower)
    return log.version, dict(log.unkept)


def _read(node: Node, key: str, after: int, is_mapping: bool) -> tuple[int, list[Any]]:
    log = logs.get((node, key)) or Log(key)
    log.is_mapping = is_mapping
    newer = takewhile(lambda each: each[0] > after, reversed(log.entries.items()))
    return log.version, [*newer][::-1]


def _are_confirmed(node: Node, key: str, versions: list[int]) -> dict[int, bool]:
    """Answer for those of these entries that are still in the log, and are not meant to raise."""
    entries = (logs.get((node, key)) or Log(key)).entries
    found = ((each, entries[each]) for each in versions if each in entries)
    return {each: entry.is_confirmed for each, entry in found if not entry.has_raised}


def _note_unkept(node: Node, key: str, slot: Hashable, token: str) -> None:
    if (log := logs.get((node, key))) is not None:
        log.note_unkept(slot, token)
        _note_change(node, log)


def _note_version(node: Node, key: str, version: int) -> None:
    if (follower := _followers.get((node, key))) is not None:
        follower.known = max(follower.known, version)


class Follower:
    """One node's place in a log. Whoever has the object's turn may use it."""

    def __init__(self, node: Node, key: str) -> None:
        self._node, self._key = node, key
        _followers[node, key] = self
        #: The latest version that it has heard of, and the latest that the object has had.
        self.known = self.applied = 0
        #: The unkept changes that came before this node's object, as in `Log.unkept`.
        self.missing: dict[Hashable, Unkept] = {}
        #: The methods whose changes the keeper knows to be unkept.
        self.noted: set[Hashable] = set()
        #: By slot: the version of its latest call here, its result, and its error.
        self._outcomes: dict[Hashable, tuple[int, Any, Exception | None]] = {}
        self._failed: dict[int, Exception] = {}

    @property
    def is_whole(self) -> bool:
        return self.applied >= self.known and not (self.missing or self._failed)

    def _ask(self, question: Any, *args: Any) -> Any:
        return self._node.ask(self._node.roster.keeper, question, self._key, *args)

    def begin(self) -> None:
        """Start from nothing, as the object is about to be built."""
        version, self.missing = self._ask(_follow, self._node.node_id)
        self.known, self.applied = max(self.known, version), 0
        self._failed.clear()

    @calls_user_code
    def catch_up(self, obj: Any) -> None:
        while self.applied < self.known:
            latest, entries = self._ask(_read, self.applied, isinstance(obj, Mapping))
            for version, entry in entries:
                self._apply(obj, version, entry)
            self.applied = self.known = max(self.applied, latest) if latest else self.known

    @calls_user_code
    def _apply(self, obj: Any, version: int, entry: Entry) -> None:
        node, before, self.applied = self._node, self.applied, version
        try:
            call = open_result(node.endpoint, entry.parcel, "a kept call", node.roster.keeper)
            node.outgoing.loans.take_up(call)
            self._outcomes[entry.slot] = version, _make(obj, entry.is_confirmed, *call), None
        except Exception as error:
            self._outcomes[entry.slot], self._failed[version] = (version, None, error), error
        except BaseException:  # The call that it was made for is cancelled, so the next makes it.
            self.applied = before
            raise
        else:
            if entry.has_raised:  # It has gone further here than on the other nodes.
                self.missing[entry.slot] = Unkept("", version)
            elif entry.slot in self.missing and self.missing[entry.slot].version < version:
                del self.missing[entry.slot]
            self.noted.discard(entry.slot)

    def outcome_of(self, version: int) -> Any:
        """Return what a kept call gave here, or raise what it raised."""
        for slot, (own, value, error) in self._outcomes.items():
            if own == version:
                del self._outcomes[slot]
                if error is not None:
                    raise error
                return value
        return None  # A later call of its slot has taken its place.

    def check(self, token: str) -> None:
        """Raise unless the object has all that it was told. `token` is that of the call at hand."""
        if self._failed:
            confirmed = self._ask(_are_confirmed, list(self._failed))
            self._failed = {v: error for v, error in self._failed.items() if v in confirmed}
            for version, error in self._failed.items():
                if confirmed[version]:
                    raise DceshError(
                        f"the object on `{self._node.locus}` lacks a kept call, which has raised "
                        f"{error!r} there. Make that call again"
                    ) from error
        self.missing = {
            m: own for m, own in self.missing.items() if not token or own.token != token
        }
        for slot in self.missing:
            if isinstance(slot, tuple):
                raise NodeLostError(
                    self._node.locus,
                    f"its object has been built anew, and lacks the {slot[0]} {slot[1]!r}, which "
                    "was assigned on its own node. Assign that again, from another locus",
                )
            raise NodeLostError(
                self._node.locus,
                f"its object has been built anew, and lacks what `{slot}` had changed. Make "
                f"that call with dc.each(..., keep=True), or make the object dc.durable(...)",
            )

    def note_unkept(self, slot: Hashable, token: str) -> None:
        if slot not in self.noted:
            self._ask(_note_unkept, slot, token)
            self.noted.add(slot)


@calls_user_code
def _make(obj: Any, is_replay: bool, method: str | None, args: Any, kwargs: Any) -> Any:
    function = obj if method is None else operations.find(obj, method)
    if is_replay and method in DELETIONS:
        # The assignment that it has undone is no longer in the log.
        with suppress(AttributeError, KeyError):
            function(*args)
        return None
    return invoke(function, args, kwargs)
