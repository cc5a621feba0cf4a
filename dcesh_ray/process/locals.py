"""`threading.local` for a node's process. Its attributes are a mode, so each call has its own.

So are the items of a small list, dict or set that only the local holds, as libraries keep stacks
of open `with` blocks there.

A local counts only from its first change. So a call that imports a library, and thereby makes
locals, leaves no state that its caller's later calls would have to carry.
"""

from __future__ import annotations

import _thread
import functools
import gc
import sys
import weakref
from collections import Counter
from collections.abc import Callable
from itertools import chain
from operator import attrgetter
from typing import Any

from dcesh_ray.scheduler import current_task

_CONTAINERS = (list, dict, set)
_MOST_WATCHED = 1000
# We hold three references: in the local's dict, in its box, and as the argument of `getrefcount`.
_OWN_REFERENCES = 3

#: Keys are (record,), (record, name), and (record, box) and (record, box, item) for containers.
Entries = dict[tuple[Any, ...], Any]


class _Box:
    """A value that compares by identity."""

    __slots__ = ("is_watched", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        self.is_watched = False

    def __eq__(self, other: object) -> bool:
        return type(other) is _Box and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


_value_in = attrgetter("value")


class _Record:
    """One local, on all threads."""

    def __init__(self, local: Local) -> None:
        self.local = weakref.ref(local, functools.partial(_forget, id(local)))
        #: What its module gave it as it was imported, which no single call has set.
        self.imported: Entries | None = None


_records: dict[int, _Record] = {}


_deaths = 0


def _forget(key: int, _: object) -> None:
    global _deaths
    _deaths += 1
    _records.pop(key, None)


class _View:
    """One local, on one thread."""

    def __init__(self, record: _Record, attributes: dict[str, Any]) -> None:
        self.record = record
        self.boxes: dict[str, _Box] = {}
        self.initial: Entries = {}
        self.read(attributes, self.initial)
        self._has_changed = False

    def has_ever_changed(self, entries: Entries) -> bool:
        """Say whether these entries, or any read earlier, differ from the initial ones."""
        if self._has_changed or entries == self.initial:
            return self._has_changed
        # A container is watched only once its maker has let go of it, and that is no change.
        marks = {key: True for key in entries if type(key[-1]) is _Box}
        self._has_changed = entries != self.initial | marks
        if not self._has_changed:
            self.initial.update(marks)
        return self._has_changed

    def read(self, attributes: dict[str, Any], entries: Entries) -> None:
        record = self.record
        entries[record,] = True
        if len(self.boxes) > len(attributes):
            self.boxes = {name: box for name, box in self.boxes.items() if name in attributes}
        for name in list(attributes):
            box = self.boxes.get(name)
            if box is None or box.value is not attributes[name]:
                box = self.boxes[name] = _Box(attributes[name])
            entries[record, name] = box
            if type(box.value) in _CONTAINERS and len(box.value) <= _MOST_WATCHED:
                box.is_watched = box.is_watched or sys.getrefcount(box.value) <= _OWN_REFERENCES
                if box.is_watched:
                    entries[record, box] = True
                    entries.update(((record, box, key), item) for key, item in _items(box.value))

    def write(self, attributes: dict[str, Any], entries: Entries) -> None:
        if (self.record,) not in entries:
            entries = (self.record.imported or self.initial) | entries
        self.boxes = {key[1]: box for key, box in entries.items() if type(key[-1]) is str}
        attributes.clear()
        attributes.update((name, box.value) for name, box in self.boxes.items())
        for box in self.boxes.values():
            if (self.record, box) in entries:
                items = {k[2]: item for k, item in entries.items() if len(k) == 3 and k[1] == box}
                if len(box.value) <= _MOST_WATCHED and items != dict(_items(box.value)):
                    _refill(box.value, items)


def _items(container: Any) -> list[tuple[Any, _Box]]:
    """List a container's items, keyed so that two calls which each add one add two entries."""
    if type(container) is dict:
        return [((key,), _Box(item)) for key, item in list(container.items())]
    seen: Counter[int] = Counter()
    found = []
    for item in list(container):
        seen[id(item)] += 1
        found.append(((id(item), seen[id(item)]), _Box(item)))
    return found


def _refill(container: Any, items: dict[Any, _Box]) -> None:
    container.clear()
    if type(container) is dict:
        container.update((key, box.value) for (key,), box in items.items())
    else:
        add = container.extend if type(container) is list else container.update
        add(box.value for box in items.values())


class _Reading:
    """A thread's entries. Importing PyTorch makes dozens of locals, and few calls change any."""

    def __init__(self, views: dict[_Record, _View]) -> None:
        self.entries: Entries = {}
        self._holders: list[Any] = []
        #: Containers that would be watched if they were smaller, or had no other holder.
        self._others: list[_Box] = []
        deaths = _deaths
        for record, view in list(views.items()):
            if (local := record.local()) is None:
                del views[record]
                continue
            own: Entries = {}
            view.read(attributes := _attributes_of(local), own)
            if view.has_ever_changed(own):
                self.entries |= own
            self._holders.append(attributes)
            for box in view.boxes.values():
                if (record, box) in own:
                    self._holders.append(box.value)
                elif type(box.value) in _CONTAINERS:
                    self._others.append(box)
        self._state = [deaths, *self._state_now()[1:]]

    @property
    def is_current(self) -> bool:
        return not self._holders or self._state_now() == self._state

    def _state_now(self) -> list[int]:
        """Return a list that changes whenever the entries would.

        No Python code runs for each local.
        """
        holders, others = self._holders, self._others
        return [
            _deaths,
            *map(len, holders),
            *map(id, chain.from_iterable(holders)),
            *map(id, gc.get_referents(*holders)),
            *map(len, map(_value_in, others)),
            *map(sys.getrefcount, map(_value_in, others)),
        ]


class _ThisThread(_thread._local):
    reading: _Reading | None = None

    def __init__(self) -> None:
        self.views: dict[_Record, _View] = {}


_this_thread = _ThisThread()


def _attributes_of(local: Local) -> dict[str, Any]:
    attributes: dict[str, Any] = _thread._local.__getattribute__(local, "__dict__")
    return attributes


def _register(local: Local) -> _View:
    _this_thread.reading = None
    record = _records.get(id(local)) or _records.setdefault(id(local), _Record(local))
    view = _this_thread.views[record] = _View(record, _attributes_of(local))
    return view


def _begin_on_this_thread(local: Local) -> None:
    """Register a local. Every call sees what its module gave it, whichever thread runs the call."""
    view = _register(local)
    if view.record.imported is not None and current_task() is not None:
        view.initial = view.record.imported
        view.write(_attributes_of(local), {})


class Local(_thread._local):
    """A `threading.local` that registers itself with each thread that uses it.

    Python calls `__init__` once on each thread, as that thread first uses the object.
    """

    __module__ = "threading"
    __qualname__ = "local"

    def __init__(self) -> None:
        _begin_on_this_thread(self)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if (init := vars(cls).get("__init__")) is not None:
            cls.__init__ = cls.__dcesh_init__(init)  # type: ignore[method-assign]

    @staticmethod
    def __dcesh_init__(init: Callable[..., None]) -> Callable[..., None]:
        """Wrap a subclass's `__init__`, also one that a driver lends in place of the first."""

        @functools.wraps(init)
        def registering(self: Local, /, *args: Any, **kwargs: Any) -> None:
            init(self, *args, **kwargs)
            _begin_on_this_thread(self)

        return registering

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if sys._getframe(1).f_code.co_name == "<module>":
            view = _register(self)
            view.record.imported = view.initial


class LocalsMode:
    def read(self) -> Entries:
        reading = _this_thread.reading
        if reading is None or not reading.is_current:
            # The old reading is dropped first, as its references would count among a container's
            # holders.
            reading = _this_thread.reading = None
            reading = _this_thread.reading = _Reading(_this_thread.views)
        return reading.entries

    def write(self, settings: Entries) -> None:
        _this_thread.reading = None
        wanted: dict[_Record, Entries] = {record: {} for record in _this_thread.views}
        for key, entry in settings.items():
            wanted.setdefault(key[0], {})[key] = entry
        for record, entries in wanted.items():
            if (local := record.local()) is not None:
                attributes = _attributes_of(local)
                (_this_thread.views.get(record) or _register(local)).write(attributes, entries)
