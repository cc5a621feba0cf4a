"""Writes the keeper's entries, and all that they lead to, before a change is acknowledged.

Invariants:

- A file is written before any file that names it, and is removed only once its object has been
  freed. Whoever names an object in a file holds it until that file is replaced.
- One thread does all the writing, in the order in which it was asked for.
- A pointer to another node is written as it is. That node is dead when the record is next read.
"""

from __future__ import annotations

import pickle
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray.cluster.record.files import Files, Name
from dcesh_ray.cluster.record.pickling import PARCEL, Mark, Reader, Writer, Writes, describe
from dcesh_ray.cluster.record.things import BY_CLASS, BY_NAME
from dcesh_ray.node import Node
from dcesh_ray.node.releases import Record
from dcesh_ray.node.steps import Step
from dcesh_ray.node.store import DetachedJob, Value
from dcesh_ray.scheduler import current_caller, wait_until
from dcesh_ray.scheduler.task import shielded

_ENTRY, _TALLY = "entry", Name("tally", "")
#: A running job's log is written this often, or less if that would take over a tenth of the time.
_LOG_SECONDS, _REST_RATIO = 2.0, 10


class Contents(Record, Step):
    def __init__(self, node: Node, files: Files) -> None:
        assert node.store is not None
        self._node, self._store, self._files = node, node.store, files
        #: For each entry: its place in `shared`, and the objects that its file names.
        self._entries: dict[str, tuple[int, list[Any]]] = {}
        #: The objects that a file may name, as its latest write has failed.
        self._in_doubt: dict[Name, list[Any]] = {}
        self._changes = 0
        self._work: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._is_erased = False
        self._logs_due = 0.0
        node.start_thread(self._keep_writing)

    def open(self) -> None:
        self._store.record = self._store.releases.record = self
        self._node.steps.add(self)

    def pause(self) -> None:
        """Keep the record as it is for the next keeper. A change now waits until this one ends."""
        self.is_paused = True

    def erase(self, forget: Callable[[], None]) -> None:
        def erase() -> None:
            self._files.erase(forget)
            self._is_erased = True

        self.in_turn(erase)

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
        """Make these writes in their order, and take each out of the list as it begins."""

        def change() -> None:
            while writes and not self._is_erased:
                self._files.write(*writes.pop(0))
            if removed is not None and not self._is_erased:
                self._files.remove(removed)

        wait_until(lambda: not self.is_paused, obeys_timeout=False)
        self.in_turn(change)

    def _discard(self, name: Name) -> None:
        with suppress(Exception):  # The next keeper removes what nothing names.
            if not (self.is_paused or self._is_erased):
                self._files.remove(name)

    # What the store asks for

    def _tally(self, count: int) -> tuple[int, int]:
        """Number a change, and say how many entries it leaves. A missing file then shows."""
        self._changes += 1
        return self._changes, count

    def write(self, name: str, entry: Value | DetachedJob) -> None:
        tally = self._tally(len(self._entries) + (name not in self._entries))
        place = self._entries[name][0] if name in self._entries else tally[0]
        body = place, tally, tuple(entry) if isinstance(entry, Value) else entry
        self._entries[name] = place, self._commit(Name(_ENTRY, name), body, False)

    def remove(self, name: str) -> None:
        tally = pickle.dumps(self._tally(len(self._entries) - 1), 5)
        self._change([(_TALLY, tally)], Name(_ENTRY, name))
        self._in_doubt.pop(Name(_ENTRY, name), None)
        del self._entries[name]

    def note_change(self, thing: Any) -> None:
        with shielded(), self._store.changing:
            if (mark := vars(thing).get("mark")) is not None:
                named = self._commit(mark.name, describe(thing), BY_CLASS[type(thing)].changes)
                thing.mark = Mark(mark.name, named)

    def _commit(self, name: Name, body: Any, changes: bool) -> list[Any]:
        """Write a file, after the new ones that it names. Return the objects that it names."""
        named = (writer := Writer(self._node)).add(name, body, changes)
        try:
            self._change(writer.writes)
            self._in_doubt.pop(name, None)
        except BaseException:
            if not writer.writes:  # The last write has begun, and may have taken effect.
                self._in_doubt.setdefault(name, []).extend(named)
            raise
        finally:
            for thing, mark in writer.new.items():
                if writer.writes:
                    self._work.put(partial(self._discard, mark.name))
                else:
                    self._mark(thing, mark)
        return named

    def _mark(self, thing: Any, mark: Mark) -> None:
        thing.mark = mark
        weakref.finalize(thing, self._work.put, partial(self._discard, mark.name)).atexit = False

    def on_tick(self, seconds: float) -> None:
        if self._store.running and monotonic() >= self._logs_due and not self.is_paused:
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
        tally = pickle.loads(bodies[_TALLY]) if _TALLY in bodies else (0, 0)
        for name in [name for name in bodies if name.kind == _ENTRY]:
            (place, own, entry), named = reader.load(name)
            found.append((place, name.name, entry, named))
            tally = max(tally, own)
        reader.finish()
        self._changes, count = tally
        if len(found) < count:
            raise self._files.damaged(f"{count - len(found)} of its {count} entries are missing")
        for place, title, entry, named in sorted(found, key=lambda each: each[0]):
            self._entries[title] = place, named
            self._store.restore(title, Value(*entry) if type(entry) is tuple else entry)
        for name, (thing, named) in reader.things.items():
            self._mark(thing, Mark(name, named))
        for name in bodies.keys() - reader.things.keys():
            if name.kind == PARCEL or name.kind in BY_NAME:
                self._work.put(partial(self._discard, name))
