"""A node ends as a Python process does: threads are joined, hooks run, and files are flushed.

Ray kills an actor without any of that, so the keeper first makes three requests of every node:
`unwind`, `finish` and `release`. Each begins when all nodes have answered the one before, so that
one node's hooks and finalizers can still call another.
"""

from __future__ import annotations

import ctypes
import gc
import io
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import GeneratorType, ModuleType
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._cpython import finalize, run_exit_hooks, stop_executors
from dcesh_ray._frames import is_installed
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.origin import read_by
from dcesh_ray.scheduler import BackgroundTask, wait_until
from dcesh_ray.scheduler.waiting import PausingEvent
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.walk import REFERENTS, SKIP, Budget, Way, walk

#: How long a node's calls have to unwind, and how long it then has for the rest of its ending.
UNWIND_SECONDS, ENDING_SECONDS = 1.0, 5.0
# The node needs these packages' objects to the last, to carry its prints and its answer.
_SPARED = ("dcesh_ray", "ray", "grpc", "greenlet", "_socket", "contextlib")
_MOST_SEARCHED = 100_000
_BUFFERED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


def end_all(node: Node, node_ids: list[NodeId], reader: NodeId | None) -> list[str]:
    """End nodes that have unwound, and give the loci that did not finish in time."""
    deadline = monotonic() + ENDING_SECONDS
    done = housekeeping.ask_all(node, node_ids, finish, ENDING_SECONDS, args=(reader,))
    left = max(deadline - monotonic(), UNWIND_SECONDS / 2)
    done = housekeeping.ask_all(node, list(done), release, left, args=(reader,))
    return [locus_in(node_id) for node_id in node_ids if node_id not in done]


def report_late(loci: list[str]) -> None:
    for locus in loci:
        print(
            f"dcesh: locus `{locus}` was killed, as its threads, exit hooks and finalizers had not "
            f"ended after {ENDING_SECONDS:g} s",
            file=sys.stderr,
            flush=True,
        )


_POLL_SECONDS = 0.002


def unwind(node: Node) -> None:
    """Cancel all work. A node whose work does not end will be killed, so flush its files."""
    flusher = threading.Thread(target=_flush_files, name="dcesh-ending", daemon=True)
    call_off = node.transport.later(UNWIND_SECONDS / 2, flusher.start)
    housekeeping.unwind(node)
    call_off()


def finish(node: Node, reader: NodeId | None) -> None:
    """Join threads, run exit hooks and finalizers, and flush. Prints go to the driver `reader`."""
    # The node's own thread stays free meanwhile, as the user's threads may need it.
    _wait_for(
        _join_threads,
        lambda work: threading.Thread(target=work, name="dcesh-ending", daemon=True).start(),
    )
    for step in node.steps.on_ending:
        step(ENDING_SECONDS)
    run_on_home_thread(node, reader, _run_hooks_and_finalizers)


def release(node: Node, reader: NodeId | None) -> None:
    """Drop the heap, the code and the globals, for compiled objects that close as they go."""
    run_on_home_thread(node, reader, lambda: _drop_everything(node))


def _wait_for(action: Callable[[], None], start: Callable[[Callable[[], None]], None]) -> None:
    is_over = PausingEvent(obeys_timeout=False)

    def work() -> None:
        try:
            action()
        finally:
            is_over.set()

    start(work)
    is_over.wait()


def run_on_home_thread(node: Node, reader: NodeId | None, action: Callable[[], None]) -> None:
    def act() -> None:
        action()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        node.surroundings.before_request()  # This passes on what was written to the descriptors.

    def start(work: Callable[[], None]) -> None:
        task = BackgroundTask(node.scheduler, node.scheduler.home, work)
        task.origin = read_by(reader)
        task.schedule()

    _wait_for(act, start)
    # The node may be killed as soon as it has answered, and its output has a link of its own.
    wait_until(lambda: not node.outlet.most_unprinted(), UNWIND_SECONDS, poll=_POLL_SECONDS)


def _join_threads() -> None:
    _flush_files()  # A thread or a hook may never end.
    stop_executors()
    while threads := list(filter(_is_waited_for, threading.enumerate())):
        for thread in threads:
            thread.join()


def _is_waited_for(thread: threading.Thread) -> bool:
    is_users = thread is not threading.main_thread() and not thread.name.startswith("dcesh-")
    return is_users and not thread.daemon and thread.is_alive()


def _run_hooks_and_finalizers() -> None:
    """Finalize objects where they are, so that each finalizer finds its globals still bound."""
    run_exit_hooks()
    found = _instances(_has_finalizer)
    files = [each for each in found if issubclass(type(each), io.IOBase)]
    others = [each for each in found if not issubclass(type(each), io.IOBase)]
    for each in _holders_first([each for each in others if not _is_spared_generator(each)]):
        finalize(each)
    for file in _holders_first(files):
        if type(file) in _BUFFERED:
            _flush(file)
        elif type(file).__module__ != "_io":  # A compressed file writes its end as it closes.
            finalize(file)


def _instances(is_wanted: Callable[[type], bool]) -> list[Any]:
    """Find objects by their class. Those from before the node's start are frozen, and left out."""
    objects = gc.get_objects()
    classes = {id(cls): cls for cls in map(type, objects)}  # A metaclass may forbid hashing.
    wanted = {key for key, cls in classes.items() if is_wanted(cls)}
    return [each for each in objects if id(type(each)) in wanted]


def _has_finalizer(cls: type) -> bool:
    owner = next((base for base in cls.__mro__ if "__del__" in vars(base)), None)
    return owner is not None and not any(_is_spared(each.__module__) for each in (cls, owner))


def _is_spared(module: object) -> bool:
    return str(module).partition(".")[0] in _SPARED


def _is_spared_generator(item: Any) -> bool:
    frame = item.gi_frame if type(item) is GeneratorType else None
    return frame is not None and _is_spared(frame.f_globals.get("__name__"))


def _holders_first(objects: list[Any]) -> Iterator[Any]:
    """Order objects so that each comes before those in its attributes, which it may still use."""
    while objects:
        near = gc.get_referents(*objects)
        held = {id(each) for each in (*near, *gc.get_referents(*near))}
        free = [each for each in objects if id(each) not in held]
        yield from free or objects
        objects = [each for each in objects if id(each) in held] if free else []


def _flush_files() -> None:
    for file in _holders_first(_instances(lambda cls: cls in _BUFFERED)):
        _flush(file)


def _flush(file: Any) -> None:
    try:
        with suppress(ValueError):  # The file is closed, or not for writing.
            file.flush()
    except Exception as error:
        print(f"dcesh: {file!r} could not be flushed: {error!r}", file=sys.stderr)


def _drop_everything(node: Node) -> None:
    # Python stops daemon threads before this point. Here they run on, and miss their globals.
    threading.excepthook = lambda _: None
    drop_heap_and_code(node)
    spaces = [each for each in gc.get_objects() if type(each) is dict and MIRROR in each]
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in node.updates.modules and _is_the_users(name, module):
            spaces.append(vars(module))
    unbind(spaces)


@contextmanager
def collecting_afterwards(held: list[Any]) -> Iterator[None]:
    """Empty `held`, and run Python's collector after the block if `held` led to any finalizer.

    A collection takes longer than all the rest of closing a network in one process.
    """

    def way_into(kind: type) -> Way:
        return SKIP if issubclass(kind, ModuleType) or _is_spared(kind.__module__) else REFERENTS

    def is_the_nodes(item: Any) -> bool:
        if type(item) is dict:
            return "__builtins__" not in item and "__spec__" not in item
        return id(item) in roots or not issubclass(type(item), type)

    roots = set(map(id, held))
    held[:] = walk(held, way_into, Budget(_MOST_SEARCHED), is_the_nodes).values()
    is_needed = any(map(_has_finalizer, {id(cls): cls for cls in map(type, held)}.values()))
    # The collector could close a file before the one that wraps it, so files are let go last.
    held[:] = [each for each in held if issubclass(type(each), io.IOBase)]
    yield
    if is_needed:
        _collect()
    held.clear()


def _collect() -> None:
    """Run the collector. `gc.collect` does nothing while another thread is inside a collection."""

    # A class is always in a cycle, so only a collection frees this one.
    witness, deadline = weakref.ref(type("Witness", (), {})), monotonic() + UNWIND_SECONDS
    while True:
        gc.collect()
        if witness() is None or monotonic() > deadline:
            return
        time.sleep(0.001)


def drop_heap_and_code(node: Node) -> None:
    with node.lock:
        for ptr in list(node.closures.cells):
            node.closures.empty(ptr)
        freed, node.closures.freed = node.closures.freed, []
    freed.clear()
    node.code_cache.clear()
    node.outgoing.loans.clear()


def unbind(spaces: list[dict[str, Any]]) -> None:
    """Let go of these globals' values, the latest first, as Python does at its exit."""
    for space in spaces:
        for name in reversed(list(space)):
            if name != MIRROR and not str(name).startswith("__"):
                space[name] = None


def _is_the_users(name: str, module: object) -> bool:
    """Tell the user's module from a library, such as `ray`, that a folder of theirs is named as."""
    if type(module) is not ModuleType or _is_spared(name):
        return False
    path = vars(module).get("__file__")
    return not (isinstance(path, str) and is_installed(path))
