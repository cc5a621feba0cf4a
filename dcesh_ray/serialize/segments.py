"""Memory that the processes of one machine share, and how an array inside it crosses.

A *segment* is a file with no name, so it is freed with its last user, even one that is killed. Each
process maps it copy-on-write, so no write can reach another. An array that lies in a mapping
crosses as its place in the segment. `handles/broadcasts.py` gets segments to other machines.
"""

from __future__ import annotations

import ctypes
import errno
import functools
import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Callable
from typing import IO, Any

from dcesh_ray._errors import TransferError
from dcesh_ray.integrations import Span

_COMPARED = 2**18
_CLOSE_ON_EXEC = 1
_READ_ONLY = (
    "The arrays of a `dc.broadcast` value are read-only. If this is one, pass its `.copy()`."
)


class Segment:
    """One process's handle on a segment. Its content never changes once it has been filled."""

    def __init__(self, name: str, size: int, file: IO[bytes]) -> None:
        self.name, self.size, self.file = name, size, file
        weakref.finalize(self, file.close)

    @classmethod
    def empty(cls, name: str, size: int) -> Segment:
        # Some Linux builds of Python, such as conda-forge's, lack `os.memfd_create`.
        create = getattr(_libc(), "memfd_create", None) if os.name == "posix" else None
        descriptor = create(name.encode(), _CLOSE_ON_EXEC) if create else -1
        if descriptor < 0 and create and ctypes.get_errno() == errno.EMFILE:
            raise TransferError(
                "this process has run out of file descriptors, and each value of `broadcast` "
                "holds one. Broadcast one list of the values, or raise `ulimit -n`"
            )
        file = open(descriptor, "r+b") if descriptor >= 0 else tempfile.TemporaryFile()  # noqa: SIM115
        return cls(name, size, file)

    @classmethod
    def at(cls, path: str | None, name: str, size: int) -> Segment | None:
        """Open another process's segment. Return None if this process cannot see it there."""
        try:
            is_there = path is not None and name in os.readlink(path)
            return cls(name, size, open(path, "rb")) if path and is_there else None
        except OSError:
            return None

    @property
    def path(self) -> str:
        return f"/proc/{os.getpid()}/fd/{self.file.fileno()}"

    @functools.cached_property
    def pristine(self) -> Any:
        return _map(self)


class Mapping:
    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        self.memory = _map(segment)
        self.address = ctypes.addressof(self.memory)


def _map(segment: Segment) -> Any:
    """Map a segment copy-on-write. Python's `mmap` would hold one more descriptor each time."""
    kind, descriptor = ctypes.c_char * segment.size, segment.file.fileno()
    if sys.platform == "win32":
        return kind.from_buffer(mmap.mmap(descriptor, segment.size, access=mmap.ACCESS_COPY))
    libc, size = _libc(), ctypes.c_size_t(segment.size)
    access = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE
    address = ctypes.c_void_p(libc.mmap(None, size, *access, descriptor, ctypes.c_long(0)))
    if address.value in (None, ctypes.c_void_p(-1).value):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    memory = kind.from_address(address.value or 0)
    weakref.finalize(memory, libc.munmap, address, size).atexit = False
    return memory


@functools.cache
def _libc() -> Any:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    return libc


#: The leases that are alive in this process, by id. While there is none, packing pays nothing.
leases: dict[int, weakref.ref[Lease]] = {}


class Lease:
    """Keeps a mapping, and its segment, alive for the arrays in it. A subclass says how it crosses.

    Read-only arrays share one mapping. Writable ones get a new one each time that they arrive, so
    a write stays with that one copy, as it would with any argument.
    """

    def __init__(self, mapping: Mapping, is_writable: bool) -> None:
        self.mapping, self.is_writable = mapping, is_writable
        leases[id(self)] = weakref.ref(self, functools.partial(leases.pop, id(self)))

    def memory(self, start: int, size: int) -> memoryview:
        whole: Any = (ctypes.c_char * self.mapping.segment.size).from_address(self.mapping.address)
        whole.lease = self
        view = memoryview(whole).cast("B")[start : start + size]
        return view if self.is_writable else view.toreadonly()

    def is_unchanged(self, start: int, end: int) -> bool:
        own, pristine = self.mapping.memory, self.mapping.segment.pristine
        pieces = (slice(at, min(at + _COMPARED, end)) for at in range(start, end, _COMPARED))
        return all(own[piece] == pristine[piece] for piece in pieces)


def note_broadcast(error: BaseException) -> None:
    """A library's complaint about a read-only array does not say where that came from."""
    is_about_it = leases and type(error) is ValueError and "read-only" in str(error.args[:1])
    if is_about_it and _READ_ONLY not in getattr(error, "__notes__", ()):
        error.add_note(_READ_ONLY)


def lease_of(span: Span | None) -> Lease | None:
    """Return the lease of the mapping that an array lies in, if it lies in one."""
    for reference in list(leases.values()) if span is not None else ():
        if span is None or (lease := reference()) is None or lease.is_writable != span.is_writable:
            continue
        if 0 <= span.address - lease.mapping.address <= lease.mapping.segment.size - span.size:
            return lease
    return None


def reduce_shared(span: Span | None) -> tuple[Any, ...] | None:
    """Tell pickle how to send an array as its place in a segment, if it lies in one."""
    if span is None or (lease := lease_of(span)) is None:
        return None
    start = span.address - lease.mapping.address
    if lease.is_writable and not lease.is_unchanged(start, start + span.size):
        return None
    return array_in, (lease, start, span.size, span.rebuild, span.fields)


def array_in(lease: Lease, start: int, size: int, rebuild: Callable[..., Any], fields: Any) -> Any:
    return rebuild(lease.memory(start, size), *fields)
