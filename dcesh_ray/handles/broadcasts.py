"""`broadcast`: copying a value's arrays into a segment, and getting that to each machine once.

The keeper holds each segment that has crossed, as a piece of `Code`. So a node loads it once, and
unloads it when no array anywhere points to it. The first node of a machine to need it reads it from
the keeper, and the others open that node's file.
"""

from __future__ import annotations

import ctypes
import io
import pickle
import socket
import sys
import uuid
import weakref
from collections import defaultdict
from contextlib import suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError, TransferError
from dcesh_ray._frames import warn_at_call_site
from dcesh_ray.handles.context import current_node, load
from dcesh_ray.integrations import Span, loaded_integrations
from dcesh_ray.node import Node
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.kinds import FUNCTIONS, is_immutable
from dcesh_ray.serialize.pointers import ByReference, Code, Proxy, StandIn, Sturdy, is_homebound
from dcesh_ray.serialize.segments import Lease, Mapping, Segment, array_in, lease_of, reduce_shared
from dcesh_ray.serialize.walk import SCALARS

_ALIGNMENT, _PIECE = 64, 8 * 2**20
_POLL_SECONDS = 0.01
_KEPT_AS_THEY_ARE = (type, ModuleType, Proxy, ByReference, StandIn, Sturdy, *FUNCTIONS)

#: The segments that this process has, by name, and the names of those that it is getting.
_segments: weakref.WeakValueDictionary[str, Segment] = weakref.WeakValueDictionary()
_coming: set[str] = set()


class Promise(NamedTuple):
    """A value that is said never to change, so that no call compares it."""

    value: Any
    #: The classes and functions inside it, whose globals may change all the same.
    code: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return promise, (self.value, self.code)


#: By the id of each value.
promised: dict[int, Promise] = {}


class _Taker(pickle.Pickler):
    """Pickles a value without its arrays, and without what must not be copied."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, 5)
        #: By id: each object that is left out, and its memory if it is an array to be shared.
        self.taken: dict[int, tuple[Any, Span | None]] = {}
        self.code: dict[int, Any] = {}
        #: The names of the subclasses of arrays that it has met. Only their own pickle is exact.
        self.unshared: set[str] = set()
        self._spans = loaded_integrations().spans

    def persistent_id(self, obj: Any) -> bytes | None:
        if (kind := type(obj)) in SCALARS:
            return None
        if id(obj) not in self.taken:
            span = self._spans[kind](obj, True) if kind in self._spans else None
            if kind not in self._spans and issubclass(kind, tuple(self._spans)):
                self.unshared.add(kind.__name__)
            if span is None and not (issubclass(kind, _KEPT_AS_THEY_ARE) or is_homebound(obj)):
                return None
            if issubclass(kind, type | FunctionType):
                self.code[id(obj)] = obj
            self.taken[id(obj)] = obj, None if reduce_shared(span) else span
        return id(obj).to_bytes(8)


class _Giver(pickle.Unpickler):
    given: dict[int, Any]

    def persistent_load(self, key: bytes) -> Any:
        return self.given[int.from_bytes(key)]


def broadcast(value: Any) -> Any:
    taker = _Taker(file := io.BytesIO())
    try:
        taker.dump(value)
    except Exception as error:
        raise TransferError(f"broadcast needs a value that can be copied: {error}") from None
    for name in sorted(taker.unshared):
        warn_at_call_site(
            f"broadcast cannot share the memory of a `{name}`, so each locus gets a copy of it. "
            "To share it, make it a plain array"
        )
    giver = _Giver(io.BytesIO(file.getvalue()))
    spans = {key: span for key, (_, span) in taker.taken.items() if span is not None}
    giver.given = {key: obj for key, (obj, _) in taker.taken.items()} | _shared(spans)
    copy = giver.load()
    if not is_immutable(copy):
        promise(copy, tuple(taker.code.values()))
    return copy


def promise(value: Any, code: tuple[Any, ...]) -> None:
    promised[id(value)] = Promise(value, code)


def forget_dropped() -> list[Promise]:
    """Remove and return the promises whose values nothing else holds."""
    keys = [key for key, each in list(promised.items()) if sys.getrefcount(each.value) <= 2]
    return [each for key in keys if (each := promised.pop(key, None))]


def is_in_a_segment(array: Any) -> bool:
    span_of = loaded_integrations().spans.get(type(array))
    return span_of is not None and lease_of(span_of(array, False)) is not None


def _shared(spans: dict[int, Span]) -> dict[int, Any]:
    """Copy these arrays into a new segment, and return the arrays that lie there."""
    starts, size = {}, 0
    for key, span in spans.items():
        starts[key], size = size, size + span.size + -span.size % _ALIGNMENT
    if not spans:
        return {}
    segment = Segment.empty(f"dcesh-{uuid.uuid4().hex}", size)
    segment.file.truncate(size)
    for key, span in spans.items():
        segment.file.seek(starts[key])
        segment.file.write((ctypes.c_char * span.size).from_address(span.address))
    segment.file.flush()
    _segments[segment.name] = segment
    codes: _Codes = weakref.WeakKeyDictionary()
    leases = {kind: _Lease(Mapping(segment), kind, codes) for kind in (False, True)}
    return {
        key: array_in(leases[span.is_writable], starts[key], span.size, span.rebuild, span.fields)
        for key, span in spans.items()
    }


#: For each node of this process that has sent or received a segment: its pointer to the keeper's.
_Codes = weakref.WeakKeyDictionary[Node, Code | Proxy]


class _Lease(Lease):
    def __init__(self, mapping: Mapping, is_writable: bool, codes: _Codes) -> None:
        super().__init__(mapping, is_writable)
        self._codes = codes

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        node, segment = current_node(), self.mapping.segment
        if (code := self._codes.get(node)) is None:
            for old in [each for each in self._codes if each.is_closed]:
                del self._codes[old]
            own = segment.name, segment.size, node.node_id, socket.gethostname()
            code = self._codes[node] = node.ask(node.roster.keeper, _keep, *own)
        return _arrive, (code, self.is_writable)


def _arrive(code: Code | Proxy, is_writable: bool) -> _Lease:
    mapping: Mapping = load(code)[0]
    codes: _Codes = weakref.WeakKeyDictionary({current_node(): code})
    return _Lease(Mapping(mapping.segment) if is_writable else mapping, is_writable, codes)


class KeptSegment(Code):
    """A segment on the keeper, which also knows which nodes of each machine have asked for it."""

    is_one_part = True

    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        self.holders: defaultdict[str, list[NodeId]] = defaultdict(list)

    def part(self, locus: str) -> Any:
        return partial(_install, self.segment.name, self.segment.size)

    def content(self) -> tuple[str, bytes]:
        return self.segment.name, self.segment.pristine[:] if self.segment.size else b""

    @staticmethod
    def holding(node: Node, content: tuple[str, bytes]) -> KeptSegment:
        """Make one again from its `content`."""
        name, data = content
        segment = _segments[name] = Segment.empty(name, len(data))
        segment.file.write(data)
        segment.file.flush()
        kept = _kept[node, name] = KeptSegment(segment)
        kept.holders[socket.gethostname()].append(node.node_id)
        return kept


_kept: weakref.WeakValueDictionary[tuple[Node, str], KeptSegment] = weakref.WeakValueDictionary()


def _keep(node: Node, name: str, size: int, sender: NodeId, host: str) -> KeptSegment:
    if (kept := _kept.get((node, name))) is None:
        segment = _obtain(node, name, size, lambda: [sender], sender)
        kept = _kept.setdefault((node, name), KeptSegment(segment))
        kept.holders[socket.gethostname()].append(node.node_id)
    kept.holders[host].append(sender)
    return kept


def _install(name: str, size: int) -> dict[int, Mapping]:
    node, host = current_node(), socket.gethostname()
    keeper = node.roster.keeper
    neighbours = partial(node.ask, keeper, _earlier_holders, name, node.node_id, host)
    return {0: Mapping(_obtain(node, name, size, neighbours, keeper))}


def _earlier_holders(node: Node, name: str, asker: NodeId, host: str) -> list[NodeId]:
    holders = _kept[node, name].holders
    earlier = [each for each in holders[host] if each != asker and each not in node.roster.dead]
    holders[host] = [*earlier, asker]
    return earlier


def _obtain(node: Node, name: str, size: int, neighbours: Any, source: NodeId) -> Segment:
    """Return this process's segment: a neighbour's if one has it, or else a copy of `source`'s."""
    if (segment := _segments.get(name)) is not None:
        return segment
    _coming.add(name)
    try:
        for neighbour in neighbours():
            with suppress(NodeLostError):
                segment = segment or Segment.at(node.ask(neighbour, _path_of, name), name, size)
        if segment is None:
            segment = Segment.empty(name, size)
            for start in range(0, size, _PIECE):
                segment.file.write(node.ask(source, _read, name, start))
            segment.file.flush()
        return _segments.setdefault(name, segment)
    finally:
        _coming.discard(name)


def _path_of(_: Node, name: str) -> str | None:
    wait_until(lambda: name not in _coming, poll=_POLL_SECONDS)
    segment = _segments.get(name)
    return None if segment is None else segment.path


def _read(_: Node, name: str, start: int) -> bytes:
    return bytes(_segments[name].pristine[start : start + _PIECE])
