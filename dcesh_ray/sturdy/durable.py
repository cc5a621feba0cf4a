"""The caller's side of a durable object, and `Network.saved`.

A call is a REMOTE for the code of the class or function that makes the object. So the object's node
always has the class as it is now, and nothing but the name is kept for each object.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from dcesh_ray._errors import DceshError, TopologyError, did_you_mean
from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.handles import current_node
from dcesh_ray.handles.releasing import Piece
from dcesh_ray.handles.sturdy import OPEN, apply, make_handle
from dcesh_ray.loans.snapshots import current_freezer
from dcesh_ray.node import Node, closed
from dcesh_ray.node.request import Question, RemoteRequest
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of
from dcesh_ray.serialize.pointers import Code
from dcesh_ray.shipping import ANY
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy import arguments, records
from dcesh_ray.sturdy.layout import Record
from dcesh_ray.sturdy.settings import storage_in
from dcesh_ray.sturdy.stores import is_url, open_store

#: The name is in every message and error, so it is bounded.
_LONGEST_NAME = 4096
_DEVICE_SECONDS = 20
#: A handle's `origin` is the time at which `durable` gave it, or this if it was in a saved state.
RESTORED = 1


def open_durable(name: str, make: Any, args: Args, kwargs: Kwargs) -> Any:
    if not isinstance(name, str):
        raise TypeError(
            f"durable takes a name first, as in durable('meter', Meter), not {name!r:.60}"
        )
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"a durable object's name has at most {_LONGEST_NAME:,} characters")
    if not isinstance(make, Pinned) or Mark(make).locus == ANY:
        raise TypeError(
            f"durable needs a pinned class or function, which says where `{name}` lives, and got "
            f"{make!r:.60}. Pin it with dc.at(...), and pass it uncalled: durable(name, Meter, 1)"
        )
    node = Mark(make).find_node()
    if (group := Mark(make).locus.partition("/")[0]) in node.roster.groups:
        raise TopologyError(
            f"`{group}` is a group, whose ranks are replaced together, so `{name}` cannot live "
            "there. Keep it on another locus, and have rank 0 call it with each checkpoint"
        )
    source = DurableSource(node, str.__str__(name), make, time.time_ns())
    return make_handle(source, apply(source, name_of(make), OPEN, args, kwargs))


class DurableSource:
    """The `HandleSource` of a durable handle."""

    def __init__(self, node: Node, key: str, make: Pinned, origin: int = RESTORED) -> None:
        self.node, self.key, self.make, self._origin = node, key, make, origin
        self._mark = Mark(make)
        self.locus = self._mark.locus

    def __reduce__(self) -> tuple[Any, ...]:
        if self.node.is_closed:
            raise closed()
        if (freezer := current_freezer()) is not None and self._origin != RESTORED:
            code = self._mark.request((), {}).target
            if isinstance(code, Code) and code.release is not None:
                opener = self._origin, code.release.name(code).number
                freezer.release.openers[self.locus.partition("/")[0], self.key] = opener
        return _arrive, (self.key, self.make, self._origin)

    def is_here(self, is_branch: bool, method: str | None = None) -> bool:
        return False  # Even on its own node, a call must wait for its turn and be saved.

    def value(self) -> Any:
        raise NotImplementedError

    def watched(self, method: str, function: Any) -> Any:
        raise NotImplementedError

    def request(self, name: str, method: str | None, args: Args, kwargs: Kwargs) -> RemoteRequest:
        if self.node.is_closed:
            raise closed()
        making = self._mark.request(args, kwargs)
        subject = self.key, method, self._origin
        if method == OPEN:
            given = {arguments.KEYWORD: arguments.describe(self.make, args, kwargs)}
            return making._replace(subject=subject, kwargs={**kwargs, **given})
        what = name, making.target, args, kwargs, making.locus, making.fragment
        return RemoteRequest(*what, retries=making.retries, subject=subject)


def _arrive(key: str, make: Pinned, origin: int) -> DurableSource:
    return DurableSource(current_node(), key, make, origin)


def latest_opener(node: Node, locus: str, name: str) -> tuple[int, Piece] | None:
    """On the keeper: return the `origin` and the code of an object's latest handle in a release."""
    assert node.store is not None
    if (release := node.store.releases.openers.get((locus, name))) is None:
        return None
    opened, number = release.openers[locus, name]
    return opened, Piece(number, release)


def _describe(record: Record) -> dict[str, Any]:
    return {"class": record.class_name.partition(":")[2], "bytes": record.size, "time": record.time}


def _read_one(_: Node, path: str, name: str) -> dict[str, Any] | None:
    record = records.read(open_store(path), name)[0]
    return record and _describe(record)


def _read_names(_: Node, path: str) -> list[str | DceshError]:
    found = records.read_all(open_store(path))
    return [each.name if isinstance(each, Record) else each for each in found]


def _delete(_: Node, path: str, name: str) -> bool:
    return records.delete(open_store(path), name)


def _forget(node: Node, name: str) -> None:
    from dcesh_ray.sturdy.subjects import subjects_of

    subjects_of(node).forget(name)


class Saved(Mapping[str, dict[str, Any]]):
    """What a network's stores hold. Each store is read by a node that uses it."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def _ask_each(self, question: Question, *args: Any) -> list[Any]:
        node, roster = self._node, self._node.roster
        if node.is_closed or (storage := storage_in(roster)) is None:
            raise closed()
        readers: dict[tuple[str, str], NodeId] = {}
        for node_id in roster.loci():
            path, place = storage.of(locus_in(node_id)).path, roster.places.get(node_id)
            if path:  # Two machines may have one host name, but never one of Ray's ids.
                disk = "" if is_url(path) or not place else place.machine or place.host
                readers.setdefault((path, disk), node_id)
        # The driver reads a store whose loci are all lost, or have yet to be made.
        paths = {it.path for name, it in storage.loci.items() if name not in roster.dialled}
        unread = paths - {path for path, _ in readers}
        far = [self._ask(node_id, question, path, *args) for (path, _), node_id in readers.items()]
        return far + [question(node, path, *args) for path in sorted(unread)]

    def _ask(self, node_id: NodeId, question: Question, *args: Any) -> Any:
        if not self._node.roster.is_guest(node_id):
            return self._node.ask(node_id, question, *args)
        try:
            with Deadline(_DEVICE_SECONDS):
                return self._node.ask(node_id, question, *args)
        except TimeoutError:
            locus = locus_in(node_id)
            raise DceshError(f"the saves of `{locus}` are on a device that is away") from None

    @hiding_our_frames
    def __getitem__(self, name: str) -> dict[str, Any]:
        found = filter(None, self._ask_each(_read_one, name) if isinstance(name, str) else ())
        if (newest := max(found, key=lambda each: each["time"], default=None)) is None:
            raise KeyError(name)
        return dict(newest)

    @hiding_our_frames
    def __delitem__(self, name: str) -> None:
        if not (isinstance(name, str) and any(self._ask_each(_delete, name))):
            error = KeyError(name)
            if hint := did_you_mean(str(name), self):
                error.add_note(hint.removeprefix("; "))
            raise error
        for node_id in (self._node.node_id, *self._node.roster.loci()):
            self._ask(node_id, _forget, name)

    def _names(self) -> list[str]:
        found = [each for answer in self._ask_each(_read_names) for each in answer]
        for error in found:
            if isinstance(error, DceshError):
                warnings.warn(str(error), stacklevel=3)
        return sorted({each for each in found if isinstance(each, str)})

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __repr__(self) -> str:
        return "<saved: closed>" if self._node.is_closed else f"<saved: {self._names()}>"
