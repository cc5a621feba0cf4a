"""Loaded code. A REMOTE names code by (home, number); a node that lacks it asks that home, once."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import Ahead
from dcesh_ray.scheduler import Caller, Task, current_caller
from dcesh_ray.scheduler.deadlines import Later, pause_until, wait_in_time
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.payloads import cannot_load
from dcesh_ray.serialize.pointers import Code

Fragments = Mapping[int, Any]

_numbers = itertools.count(1)


class CodeRecord(weakref.ref[Code]):
    """Outlives code of this node's, to say who must unload it."""

    __slots__ = ("number", "readers")
    number: int
    readers: set[str]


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

    def lend(self, number: int, reader: str) -> Code:
        record = self.records.get(number)
        code = None if record is None else record()
        if record is None or code is None:
            raise ReferenceError("the code was unloaded, as nobody waits for this call any more")
        record.readers.add(reader)
        return code


class _Entry:
    def __init__(self) -> None:
        self.fragments: Fragments | None = None
        #: A part that its home has sent unasked, and what that counts on.
        self.ahead: tuple[Any, dict[Any, int]] | None = None
        #: Those who wait for the fetch that is under way. None while there is no such fetch.
        self.waiting: list[Caller] | None = None

    def is_not_loading(self) -> bool:
        return self.waiting is None or current_caller() not in self.waiting


class CodeCache:
    """The code that this node has loaded."""

    def __init__(
        self,
        membership: Membership,
        fetch: Callable[[str, int, Any], Callable[[], Fragments]],
        open_part: Callable[[Any], Callable[[], Fragments]],
        later: Later,
    ) -> None:
        """`fetch(home, number, have)` gives this node's `Code.part`."""
        self._lock = membership.lock
        self._locus = locus_in(membership.node_id)
        self._fetch, self._open_part, self._later = fetch, open_part, later
        self.loaded: dict[tuple[str, int], _Entry] = {}
        #: What a front end has loaded already, for `Code.part` to leave out.
        self.have: dict[Any, int] = {}
        #: What a front end keeps on this node from one piece of code to the next.
        self.state: dict[str, Any] = {}

    def load(self, home: str, number: int) -> Fragments:
        # The entry comes before the fetch, so that a `Forget` that overtakes it still removes it.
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
                    wait_in_time(partial(pause_until, entry.is_not_loading, self._later))
        return entry.fragments

    def accept(self, home: str, ahead: Ahead) -> None:
        entry = self.loaded.setdefault((home, ahead.code), _Entry())
        if entry.fragments is None:
            entry.ahead = ahead.payload, ahead.needs

    def _fill(self, entry: _Entry, home: str, number: int) -> None:
        try:
            (part, needs), entry.ahead = entry.ahead or (None, {}), None
            is_good = part and all(self.have.get(key, 0) >= least for key, least in needs.items())
            fetched = None if is_good else self._fetch(home, number, dict(self.have))
            try:
                entry.fragments = (fetched or self._open_part(part))()
            except Exception as error:
                raise cannot_load("the code", home, self._locus, error)  # noqa: B904
        finally:
            with self._lock:
                waiting, entry.waiting = entry.waiting or [], None
                if entry.fragments is None and not waiting:
                    self.loaded.pop((home, number), None)
            for caller in waiting:
                caller.wake()

    def unload(self, home: str, number: int) -> object:
        """Gives what was loaded, for the caller to let go of on the right thread."""
        return self.loaded.pop((home, number), None)

    def unload_from(self, homes: set[str]) -> list[object]:
        return [self.unload(*key) for key in list(self.loaded) if key[0] in homes]

    def forget(self, homes: set[str]) -> None:
        """On the node's own thread: have the front ends drop what came from these."""
        for kept in list(self.state.values()):
            kept.forget(homes)

    def clear(self) -> None:
        self.loaded.clear()
        self.state.clear()
