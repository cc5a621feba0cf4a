"""Loaded code. A REMOTE names code by (home, number); a node that lacks it asks that home, once."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from dcesh_ray.node.blame import cannot_load
from dcesh_ray.node.context import current_node, is_here
from dcesh_ray.node.continuations import closed
from dcesh_ray.node.crossing import Code, Packer, Parcel
from dcesh_ray.node.frames import calls_user_code, hide_our_frames
from dcesh_ray.node.messages import FORGET, REMOTE, START
from dcesh_ray.node.pointers import Proxy
from dcesh_ray.node.worker import Strand, Task, current_strand

if TYPE_CHECKING:
    from dcesh_ray.node.continuations import Continuation
    from dcesh_ray.node.node import Node

Fragments = Mapping[int, Any]

_numbers = itertools.count(1)


class Shelved(weakref.ref[Code]):
    """Outlives code of this node's, to say who must unload it."""

    __slots__ = ("number", "readers")
    number: int
    readers: set[str]


class _Loaded:
    def __init__(self) -> None:
        self.fragments: Fragments | None = None
        self.waiting: list[Strand] | None = None


class Library:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.shelf: dict[int, Shelved] = {}
        self.loaded: dict[tuple[str, int], _Loaded] = {}
        #: What a front end has loaded already, for `Code.part` to leave out.
        self.have: dict[Any, int] = {}
        #: What a front end keeps on this node from one piece of code to the next.
        self.state: dict[str, Any] = {}
        self.before_fetch: Callable[[], None] | None = None

    def key(self, code: Code | Proxy) -> tuple[str, int]:
        node = self._node
        if isinstance(code, Proxy):
            if code._node is not node:
                raise closed()
            return code._life, code._info[1]
        if code.number not in self.shelf:
            with node.lock:
                code.number = code.number or next(_numbers)
                shelved = Shelved(code, node.dropped.put)
                shelved.number, shelved.readers = code.number, set()
                self.shelf.setdefault(code.number, shelved)
        return node.life, code.number

    def load(self, home: str, number: int) -> Fragments:
        # The entry comes before the fetch, so that a FORGET that overtakes it still removes it.
        entry = self.loaded.get((home, number)) or self.loaded.setdefault((home, number), _Loaded())
        while entry.fragments is None:
            strand = current_strand()
            with strand, strand.keeping_its_turn() if isinstance(strand, Task) else nullcontext():
                with self._node.lock:
                    is_first = entry.waiting is None and entry.fragments is None
                    if is_first:
                        entry.waiting = []
                    elif entry.waiting is not None:
                        entry.waiting.append(strand)
                if is_first:
                    self._fill(entry, home, number)
                elif entry.fragments is None:
                    strand.pause()
        return entry.fragments

    def _fill(self, entry: _Loaded, home: str, number: int) -> None:
        node = self._node
        try:
            install = node.ask(home, "fetch", number, node.life, node.locus, dict(self.have))
            try:
                entry.fragments = install()
            except Exception as error:
                raise cannot_load("the code", home, node.locus, error)  # noqa: B904
        finally:
            with node.lock:
                waiting, entry.waiting = entry.waiting or [], None
                if entry.fragments is None and not waiting:
                    self.loaded.pop((home, number), None)
            for strand in waiting:
                strand.wake()

    def fetch(self, number: int, reader: str, locus: str, have: Any) -> Any:
        shelved = self.shelf.get(number)
        code = None if shelved is None else shelved()
        if shelved is None or code is None:
            raise ReferenceError("the code was unloaded, as nobody waits for this call any more")
        shelved.readers.add(reader)
        if self.before_fetch is not None:
            self.before_fetch()
        part = code.part(locus, have)
        return part if type(part) is Parcel else Packer(self._node, part, pointers={}).pack()

    def retire(self, shelved: Shelved) -> None:
        self.shelf.pop(shelved.number, None)
        for reader in shelved.readers:
            self._node.post.send(reader, (FORGET, shelved.number))

    def forget(self, home: str, number: int) -> None:
        self._node.discard(self.loaded.pop((home, number), None))


def load(code: Code | Proxy) -> Fragments:
    """The fragments of `code` that belong on the current node."""
    library = current_node().library
    return library.load(*library.key(code))


@calls_user_code
def remote(code: Code | Proxy, locus: str, fragment: int, *args: Any, kind: int = REMOTE) -> Any:
    """The REMOTE instruction: run a fragment on `locus`, and wait for its value."""
    try:
        if is_here(locus, current_strand().is_branch):
            return load(code)[fragment](*args)
        return current_node().call(_send, kind, code, locus, fragment, args)
    except BaseException as error:
        hide_our_frames(error)
        raise


def start(code: Code | Proxy, locus: str, fragment: int, *args: Any) -> Any:
    """As `remote`, for a program's first fragment: this is not one of the program's messages."""
    return remote(code, locus, fragment, *args, kind=START)


def _send(
    call: Continuation, kind: int, code: Any, locus: str, fragment: int, args: tuple[Any, ...]
) -> None:
    call.kind = kind
    name = code.describe(fragment) if isinstance(code, Code) else f"@ {locus}"
    call.remote(code, locus, fragment, name, args, {})
