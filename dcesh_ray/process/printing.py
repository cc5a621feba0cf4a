"""What a locus writes to `sys.stdout` and `sys.stderr` or their descriptors, for the driver."""

from __future__ import annotations

import _thread
import codecs
import contextlib
import ctypes
import io
import logging
import os
import re
import sys
import tempfile
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray.node import Node
from dcesh_ray.node.origin import Origin
from dcesh_ray.scheduler import Task, current_task

_POLL_SECONDS = 0.1
_CHUNK = 2**20
#: A node remembers so many writes, and of each so many characters.
_MOST_RECENT, _MOST_IN_ONE = 4000, 4000
# Ray's and gRPC's own lines go on to Ray's logs.
_RAYS_LINE = re.compile(
    rb"(?m)^(?:(?:\x1b\[\d+m)?\[\d{4}-\d\d-\d\d [\d:,]+ [A-Z] \d+ \d+\]|[IWE]\d{4} [\d:.]+ +\d+ "
    rb"\w+\.cc:\d+\]|WARNING: All log messages before absl|:(?:task|actor|job)_(?:name|id):).*\n"
)


def _libc() -> Any:
    """Return C's library. A call through it keeps the GIL, which is far quicker if it is short."""
    return ctypes.PyDLL(None) if os.name == "posix" else None


class _Descriptor:
    """Turns a descriptor into a file that we read.

    A pipe would not do, as C code that holds the GIL could fill it, and block for ever.
    """

    def __init__(self, number: int, stream: str) -> None:
        self.stream = stream
        self.original = os.dup(number)
        with tempfile.TemporaryFile("a+b") as file:
            os.dup2(file.fileno(), number)
            self._own = os.dup(file.fileno())
        self.taken = self.passed_on = 0
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self.size: Callable[[], int] = partial(os.lseek, self._own, 0, os.SEEK_END)
        if (libc := _libc()) is not None:
            libc.lseek.restype = ctypes.c_long
            self.size = partial(libc.lseek, self._own, ctypes.c_long(0), os.SEEK_END)

    def take(self) -> str:
        if self.size() < self.taken:  # Opening /dev/stdout to write empties it.
            self.taken = 0
        if hasattr(os, "pread"):
            data = os.pread(self._own, _CHUNK, self.taken)
        else:
            os.lseek(self._own, self.taken, os.SEEK_SET)
            data = os.read(self._own, _CHUNK)
        before, self.taken = self.taken, self.taken + len(data)
        if sys.platform == "linux" and before // _CHUNK != self.taken // _CHUNK:
            # Give the disk back, and keep the size.
            _libc().fallocate(self._own, 3, ctypes.c_long(0), ctypes.c_long(self.taken))
        os.write(self.original, b"".join(_RAYS_LINE.findall(data)))
        return self._decoder.decode(_RAYS_LINE.sub(b"", data))


class Streams:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._lock = _thread.RLock()
        #: In a named network, the origin of the call that gets the output of threads with no call.
        self.latest: Origin = ()
        self._descriptors: list[_Descriptor] = []
        #: In a named network, the latest of what it has printed and logged.
        self.recent: deque[tuple[str, Any]] = deque(maxlen=_MOST_RECENT)

    def take_over(self) -> None:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        with contextlib.suppress(OSError):  # With no folder to write in, they stay Ray's.
            self._descriptors = [_Descriptor(1, "stdout"), _Descriptor(2, "stderr")]
            rays = open(self._descriptors[1].original, "w", buffering=1, closefd=False)  # noqa: SIM115
            for handler in logging.getLogger("ray").handlers:
                handler.emit = logging.StreamHandler(rays).emit  # type: ignore[method-assign]
        for name in ("stdout", "__stdoutp"):
            with contextlib.suppress(ValueError, AttributeError):  # This turns C's own buffer off.
                libc = _libc()
                libc.setvbuf(ctypes.c_void_p.in_dll(libc, name), None, 2, 0)
        sys.stdout, sys.stderr = Forwarder(self, "stdout", 1), Forwarder(self, "stderr", 2)
        self._keep_polling()

    def _keep_polling(self) -> None:
        self._node.transport.later(_POLL_SECONDS, self._keep_polling)
        if self._node.outlet.has_room.is_set():
            self.drain(self._node.scheduler.home.current, most=4)

    def drain(self, task: Task | None = None, most: int = sys.maxsize) -> None:
        """Pass on what has been written to the descriptors, ahead of whatever is sent next."""
        for descriptor in self._descriptors:
            if descriptor.size() != descriptor.passed_on:
                break
        else:
            return
        task = task or current_task()
        with self._lock:
            for descriptor in self._descriptors:
                while descriptor.size() != descriptor.taken and (most := most - 1) >= 0:
                    if text := descriptor.take():
                        self._emit(descriptor.stream, text, task)
                    descriptor.passed_on = descriptor.taken

    def _emit(self, stream: str, payload: Any, task: Task | None) -> None:
        origin = () if task is None else task.owner.origin
        self._node.outlet.write(origin or self.latest, stream, payload)
        if not self._node.roster.is_named:
            return
        if type(payload) is str:
            self.recent.append((stream, payload[-_MOST_IN_ONE:]))
        elif stream == "log" and not payload.objects and len(payload.data) < 4 * _MOST_IN_ONE:
            self.recent.append((stream, payload))

    def send(self, stream: str, payload: Any) -> bool:
        """Send output to the driver. Return False in a forked child, which has no link."""
        if self._node.is_closed:
            return False
        task = current_task()
        # The thread waits, not just the task: printing is no point at which a node switches.
        while True:
            if task is not None:
                task.checkpoint()
            if self._node.outlet.has_room.wait(0.05):
                break
        self.drain(task)
        if payload:
            self._emit(stream, payload, task)
        return True


class Forwarder(io.TextIOBase):
    """Stands in for `sys.stdout` or `sys.stderr`."""

    encoding, errors, mode = "utf-8", "backslashreplace", "w"
    line_buffering = write_through = True

    def __init__(self, streams: Streams, name: str, descriptor: int) -> None:
        self._streams = streams
        self._name, self.name = name, f"<{name}>"
        self.buffer = io.FileIO(descriptor, "w", closefd=False)

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        if not self._streams.send(self._name, str(text)):
            self.buffer.write(text.encode(errors=self.errors))
        return len(text)

    def writable(self) -> bool:
        return True

    def reconfigure(self, **_: object) -> None:
        """Do nothing, as encoding and buffering are the driver's."""

    def fileno(self) -> int:
        return self.buffer.fileno()
