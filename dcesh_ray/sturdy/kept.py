"""What a rebuilt object has been told since it was made: its kept calls, and those that were not.

The keeper has the `Log`, which numbers the kept calls. Each node's `Follower` makes them in that
order, whether they are new or it has started late. A call is in the log before any node has it. It
is then confirmed, which drops the earlier calls of its slot, or taken out again if it has raised.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Hashable
from contextlib import suppress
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


def slot_of(method: str | None, args: Any) -> Hashable:
    """Say which earlier calls a kept call takes the place of."""
    if method not in ASSIGNMENTS:
        return method or "__call__"
    is_a_key = is_immutable(args[0]) and not isinstance(args[0], slice)
    return ASSIGNMENTS[method], args[0] if is_a_key else uuid.uuid4().hex


class Entry(NamedTuple):
    #: A method's name, or what an assignment sets.
    slot: Hashable
    #: The method, its arguments and its keywords. A node that has made the call is not sent them.
    parcel: Parcel | None
    is_confirmed: bool = False


class Log:
    def __init__(self) -> None:
        self.version = 0
        self.entries: dict[int, Entry] = {}
        #: For each method that has made a change which was not kept: the token of that call.
        self.unkept: dict[Hashable, str] = {}
        self.followers: set[NodeId] = set()


#: By node and key. An object's recipes hold its log, and its `Built` holds its follower.
logs: weakref.WeakValueDictionary[tuple[Node, str], Log] = weakref.WeakValueDictionary()
_followers: weakref.WeakValueDictionary[tuple[Node, str], Follower] = weakref.WeakValueDictionary()


# Questions to the keeper


def record(
    node: Node, key: str, slot: Hashable, parcel: Parcel, sender: NodeId
) -> tuple[int, tuple[NodeId, ...]]:
    """Add a call. Return its version, and the nodes that have the object."""
    log = logs[node, key]
    kept = parcel if sender == node.node_id else restashed(node.endpoint, parcel)
    log.version += 1
    log.entries[log.version] = Entry(slot, kept)
    log.followers = {each for each in log.followers if each not in node.roster.dead}
    for follower in log.followers:  # The caller may not wait for it, or may be stopped.
        node.tell(follower, _note_version, key, log.version)
    return log.version, tuple(log.followers)


def settle(node: Node, key: str, version: int, returned: int, raised: int) -> None:
    """Hear on how many nodes a call has returned, and on how many it has raised."""
    if (log := logs.get((node, key))) is None or (entry := log.entries.get(version)) is None:
        return
    if raised:
        del log.entries[version]
        if returned:
            log.unkept.setdefault(entry.slot, "")
        return
    log.entries = {v: e for v, e in log.entries.items() if e.slot != entry.slot or v >= version}
    log.entries[version] = entry._replace(is_confirmed=True)
    log.unkept.pop(entry.slot, None)


def _read(node: Node, key: str, follower: NodeId, after: int) -> tuple[Any, ...]:
    log = logs.get((node, key)) or Log()
    log.followers.add(follower)
    entries = {v: e if v > after else e._replace(parcel=None) for v, e in log.entries.items()}
    return log.version, entries, dict(log.unkept)


def _note_unkept(node: Node, key: str, method: str, token: str) -> None:
    if (log := logs.get((node, key))) is not None:
        log.unkept.setdefault(method, token)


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
        self.missing: dict[Hashable, str] = {}
        #: The methods whose changes the keeper knows to be unkept.
        self.noted: set[Hashable] = set()
        #: By slot: the version of its latest call here, its result, and its error.
        self._outcomes: dict[Hashable, tuple[int, Any, Exception | None]] = {}
        self._failed: dict[int, Exception] = {}

    @property
    def is_whole(self) -> bool:
        return self.applied >= self.known and not (self.missing or self._failed)

    def _read(self, after: int) -> tuple[int, dict[int, Entry], dict[Hashable, str]]:
        node = self._node
        found: Any = node.ask(node.roster.keeper, _read, self._key, node.node_id, after)
        return found  # type: ignore[no-any-return]

    def begin(self) -> None:
        """Start from nothing, as the object is about to be built."""
        version, _, self.missing = self._read(2**62)
        self.known, self.applied = max(self.known, version), 0
        self._failed.clear()

    @calls_user_code
    def catch_up(self, obj: Any) -> None:
        while self.applied < self.known:
            latest, entries, _ = self._read(self.applied)
            for version, entry in sorted(entries.items()):
                if version > self.applied:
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
            self.missing.pop(entry.slot, None)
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
            entries = self._read(2**62)[1]
            self._failed = {v: error for v, error in self._failed.items() if v in entries}
            for version, error in self._failed.items():
                if entries[version].is_confirmed:
                    raise DceshError(
                        f"the object on `{self._node.locus}` lacks a kept call, which has raised "
                        f"{error!r} there. Make that call again"
                    ) from error
        self.missing = {m: own for m, own in self.missing.items() if not token or own != token}
        for method in self.missing:
            raise NodeLostError(
                self._node.locus,
                f"its object has been built anew, and lacks what `{method}` had changed. Make "
                f"that call with dc.each(..., keep=True), or make the object dc.durable(...)",
            )

    def note_unkept(self, method: str, token: str) -> None:
        self._node.ask(self._node.roster.keeper, _note_unkept, self._key, method, token)
        self.noted.add(method)


@calls_user_code
def _make(obj: Any, is_replay: bool, method: str | None, args: Any, kwargs: Any) -> Any:
    function = obj if method is None else operations.find(obj, method)
    if is_replay and method in (operations.DELETE, "__delitem__"):
        # The assignment that it has undone is no longer in the log.
        with suppress(AttributeError, KeyError):
            function(*args)
        return None
    return invoke(function, args, kwargs)
