"""Writes the keeper's entries, and all that they lead to, before a change is acknowledged.

Invariants:

- A file is written before any file that names it, and is removed only once its object has been
  freed. Whoever names an object in a file holds it until that file is replaced.
- One thread does all the writing, in the order in which it was asked for.
- A pointer to another node is written as it is. That node is dead when the record is next read.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from time import monotonic
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray.cluster.record.files import Files, Name
from dcesh_ray.cluster.record.pickling import PARCEL, Mark, Reader, Writer, Writes, describe
from dcesh_ray.cluster.record.things import BY_CLASS, BY_NAME
from dcesh_ray.node import Node
from dcesh_ray.node.releases import Record
from dcesh_ray.node.steps import Step
from dcesh_ray.node.store import DetachedJob, Value
from dcesh_ray.scheduler import current_caller, wait_until

_ENTRY = "entry"
#: A running job's log is written this often, or less if that would take over a tenth of the time.
_LOG_SECONDS, _REST_RATIO = 2.0, 10


class Contents(Record, Step):
    def __init__(self, node: Node, files: Files) -> None:
        assert node.store is not None
        self._node, self._store, self._files = node, node.store, files
        #: For each entry: its place in `shared`, and the objects that its file names.
        self._entries: dict[str, tuple[int, list[Any]]] = {}
        self._last_place = 0
        self._work: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._is_closed = False
        self._logs_due = 0.0
        node.start_thread(self._keep_writing)

    def open(self) -> None:
        self._store.record = self._store.releases.record = self
        self._node.steps.add(self)

    def close(self) -> None:
        """Write nothing more, so that the record has the network as it was before it unwound."""
        self._is_closed = True

    # The writing thread

    def _keep_writing(self) -> None:
        while True:
            self._work.get()()

    def in_turn(self, action: Callable[[], object]) -> None:
        """Do something to the files, and wait for it. Any thread may call it."""
        outcome, caller = Future[object](), current_caller()

        def run() -> None:
            try:
                outcome.set_result(action())
            except Exception as error:
                outcome.set_exception(error)
            caller.wake()

        self._work.put(run)
        with caller:
            wait_until(outcome.done, obeys_timeout=False)
        if (error := outcome.exception()) is not None:
            raise DceshError(
                f"the network's record in {self._files.path} cannot be written: {error}"
            )

    def _change(self, writes: Writes, removed: Name | None = None) -> None:
        def change() -> None:
            if self._is_closed:
                raise OSError("the network is ending")
            for name, body in writes:
                self._files.write(name, body)
            if removed is not None:
                self._files.remove(removed)

        self.in_turn(change)

    def _discard(self, name: Name) -> None:
        with suppress(Exception):  # The next keeper removes what nothing names.
            if not self._is_closed:
                self._files.remove(name)

    # What the store asks for

    def write(self, name: str, entry: Value | DetachedJob) -> None:
        if (place := self._entries.get(name, (0,))[0]) == 0:
            place = self._last_place = self._last_place + 1
        writer = Writer(self._node)
        body = place, tuple(entry) if isinstance(entry, Value) else entry
        self._entries[name] = place, self._commit(writer, Name(_ENTRY, name), body, False)

    def remove(self, name: str) -> None:
        self._change([], Name(_ENTRY, name))
        del self._entries[name]

    def note_change(self, thing: Any) -> None:
        with self._store.changing:
            if (mark := vars(thing).get("mark")) is not None:
                body, changes = describe(thing), BY_CLASS[type(thing)].changes
                named = self._commit(Writer(self._node), mark.name, body, changes)
                thing.mark = Mark(mark.name, named)

    def _commit(self, writer: Writer, name: Name, body: Any, changes: bool) -> list[Any]:
        named = writer.add(name, body, changes)
        try:
            self._change(writer.writes)
        except BaseException:
            for mark in writer.new.values():
                self._work.put(partial(self._discard, mark.name))
            raise
        for thing, mark in writer.new.items():
            self._mark(thing, mark)
        return named

    def _mark(self, thing: Any, mark: Mark) -> None:
        thing.mark = mark
        weakref.finalize(thing, self._work.put, partial(self._discard, mark.name)).atexit = False

    def on_tick(self, seconds: float) -> None:
        if self._store.running and monotonic() >= self._logs_due and not self._is_closed:
            self._logs_due = float("inf")
            self._node.on_housekeeper(self._write_logs)

    def _write_logs(self) -> None:
        started = monotonic()
        for job in [job for job in self._store.running if job.has_new_output]:
            with suppress(DceshError):  # It is tried again, and the job's end says what is wrong.
                self.note_change(job)
        self._logs_due = monotonic() + max(_LOG_SECONDS, _REST_RATIO * (monotonic() - started))

    # Reading

    def restore(self, bodies: dict[Name, memoryview]) -> None:
        """Fill the store from the record's files, and remove those that nothing names."""
        reader, found = Reader(self._node, self._files, bodies), []
        for name in [name for name in bodies if name.kind == _ENTRY]:
            (place, entry), named = reader.load(name)
            found.append((place, name.name, entry, named))
        reader.finish()
        for place, title, entry, named in sorted(found, key=lambda each: each[0]):
            self._entries[title], self._last_place = (place, named), place
            self._store.restore(title, Value(*entry) if type(entry) is tuple else entry)
        for name, (thing, named) in reader.things.items():
            self._mark(thing, Mark(name, named))
        for name in bodies.keys() - reader.things.keys():
            if name.kind == PARCEL or name.kind in BY_NAME:
                self._work.put(partial(self._discard, name))
