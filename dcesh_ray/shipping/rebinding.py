"""Renewing a script's globals for code that a locus holds already, such as an object's methods.

A pinned function brings along the globals that it names. A method, a closure or a generator on a
locus names others. So the driver announces each global that it binds again, without its value, and
a call that can reach such a global fetches it first.
"""

from __future__ import annotations

import gc
import operator
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from itertools import count, islice, repeat
from types import CellType, FrameType, FunctionType, MethodType, ModuleType, TracebackType
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, LostChangeWarning
from dcesh_ray.handles import Live
from dcesh_ray.node import Node
from dcesh_ray.node.code import DRIVER_SECONDS
from dcesh_ray.node.origin import driver_of, drivers_call, is_networks_job
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.scheduler import Task, current_task
from dcesh_ray.scheduler.waiting import current_deadline
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import ByReference, export_of, is_made_in_python
from dcesh_ray.serialize.walk import REFERENTS, Way
from dcesh_ray.shipping.code_walk import names_in, walk_code
from dcesh_ray.shipping.definitions import fetch_globals
from dcesh_ray.shipping.namespaces import Binding, Module, Namespaces, Unbound

Global = tuple[Module, str]

_MOST_SETTLED = 10_000
#: Code is followed to its end. This many objects of data are searched for code, nearest first.
_MOST_OBJECTS = 2_000
_MOST_ITEMS = 100
#: An instance that comes later than this may be only partly searched, so it is not remembered.
_NEAREST = 100
_CONTAINERS: tuple[Any, ...] = (dict, list, tuple, set, frozenset, deque)
_WRAPPERS = (CellType, MethodType, partial, property, classmethod, staticmethod)
_OURS = __name__.partition(".")[0] + "."


class Rebinding(NamedTuple):
    #: The latest version of the global that is out of date.
    version: int
    #: Only the driver's calls after this one see the change, so a running job keeps its globals.
    after_call: int


class RebindingWatch(Step):
    """Announces each global of a driver's script that has been sent, and then bound again."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._made = Namespaces.of(node).new_bindings
        self._watched: dict[Global, Binding] = {}
        self._spaces: list[dict[str, Any]] = []
        self._names: list[str] = []
        self._values: list[Any] = []

    def before_request(self) -> None:
        if not (self._made or self._values):
            return
        now = map(dict.get, self._spaces, self._names, repeat(Unbound))
        if not self._made and all(map(operator.is_, now, self._values)):
            return
        watched = self._watched
        while self._made:
            new = self._made.popleft()
            if (old := watched.get((new.module, new.name))) is not None:
                self._announce(old)
            watched[new.module, new.name] = new
        for key in [key for key, binding in watched.items() if not binding.is_current()]:
            self._announce(watched.pop(key))
        self._spaces = [binding.space for binding in watched.values()]
        self._names = [binding.name for binding in watched.values()]
        self._values = [binding.value for binding in watched.values()]

    def _announce(self, old: Binding) -> None:
        rebinding = Rebinding(old.version[1], next(self._node.outgoing.pointers))
        self._node.updates.announce(("rebound", old.module, old.name), tuple(rebinding))


class _Outdated:
    """One driver's globals for which this node may have old values."""

    def __init__(self) -> None:
        #: The first and the latest rebinding of each.
        self.globals: dict[Global, tuple[Rebinding, ...]] = {}
        self.after_call = 0
        #: The code and objects that are known to reach none of those, each with a call's number.
        self.settled: set[tuple[Hashable, int]] = set()


class _Notices(Step):
    def __init__(self, renewals: Renewals) -> None:
        self._renewals = renewals

    def on_bulletin(self, driver: NodeId, topic: Any, load: Callable[[], Any], digest: int) -> None:
        if topic[0] == "rebound":
            self._renewals.note_rebinding(topic, load)


class Renewals(Step):
    """Fetches the globals that a driver has bound again, before a call that can reach them."""

    def __init__(self, node: Node) -> None:
        self._node, self._have = node, node.code_cache.have
        #: The key is a driver.
        self._outdated: dict[str, _Outdated] = {}

    @staticmethod
    def of(node: Node) -> Renewals:
        state = node.code_cache.state
        found: Renewals = state.get(__name__) or state.setdefault(__name__, Renewals(node))
        return found

    def listen(self) -> None:
        self._node.steps.add(_Notices(self))

    def before_unpacking(self, call: CallIn) -> None:
        payload = call.message.payload
        objects = payload.come_home() if type(payload) is Parcel else ()
        self.renew((call.code, getattr(call.message, "ptr", None)), call.function, objects)

    def note_rebinding(self, topic: Any, load: Callable[[], Any]) -> None:
        self._node.steps.add(self)  # Until the first notice, calls pay nothing for this.
        key, rebinding = topic[1:], Rebinding(*load())
        outdated = self._outdated.setdefault(key[0].home, _Outdated())
        outdated.after_call = max(outdated.after_call, rebinding.after_call)
        outdated.settled = set()
        outdated.globals[key] = (*self._unseen(outdated, key)[:1], rebinding)

    def _unseen(self, outdated: _Outdated, key: Global) -> list[Rebinding]:
        version = self._have.get((*key, key[0].home), 0)
        return [each for each in outdated.globals.get(key, ()) if version <= each.version]

    def renew(self, code: Hashable, function: Callable[..., Any], others: Iterable[Any]) -> None:
        """Renew what `function` and `others` can read. `code` tells the function from others."""
        if not self._outdated or (task := current_task()) is None:
            return
        origin = task.owner.origin
        if (outdated := self._outdated.get(driver_of(origin) or "")) and outdated.globals:
            roots = {code: function, **{_key_of(each): each for each in others}}
            self._renew(task, outdated, min(drivers_call(origin), outdated.after_call + 1), roots)

    def _renew(
        self, task: Task, outdated: _Outdated, call: int, roots: dict[Hashable, Any]
    ) -> None:
        settled = outdated.settled
        new = [root for key, root in roots.items() if (key, call) not in settled]
        if not new:
            return
        reached: set[Hashable] = set()
        while due := self._due(outdated, call):
            reached = _reached_from(
                new, lambda each: each not in due and (each, call) not in settled
            )
            if reached.isdisjoint(due):
                break
            for each in sorted(due & reached, key=operator.itemgetter(1)):
                self._fetch(task, outdated, each)
        if len(settled) > _MOST_SETTLED:
            settled.clear()
        settled.update((key, call) for key in (*roots, *reached))

    def _due(self, outdated: _Outdated, call: int) -> set[Global]:
        due = set()
        for key, known in list(outdated.globals.items()):
            if not (unseen := self._unseen(outdated, key)):
                _drop(outdated, key, known)
            elif unseen[0].after_call < call:
                due.add(key)
        return due

    def _fetch(self, task: Task, outdated: _Outdated, key: Global) -> None:
        (module, name), known = key, outdated.globals.get(key)
        if not self._unseen(outdated, key):  # It came with the global before it.
            return
        # A job of the network's must not hang on a suspended driver, so the fetch has a timeout.
        seconds = DRIVER_SECONDS if is_networks_job(task.owner.origin) else None
        try:
            with task.loading():
                fetch_globals(self._node, module.home, key, seconds)
        except Exception as error:
            if isinstance(error, TimeoutError) and current_deadline() is not None:
                raise
            # The call may well never read it, so this is no error.
            why = error if isinstance(error, DceshError) else repr(error)
            warnings.warn(
                f"the global `{name}` was bound again, but `{self._node.locus}` keeps the value "
                f"that it has: {why}",
                LostChangeWarning,
                stacklevel=1,
            )
        _drop(outdated, key, known)

    def forget(self, node_ids: set[NodeId]) -> None:
        for node_id in node_ids:
            self._outdated.pop(node_id, None)


def _drop(outdated: _Outdated, key: Global, known: object) -> None:
    if outdated.globals.get(key) is known:  # Otherwise it has been bound once more.
        outdated.globals.pop(key, None)


# What the objects on a locus can come to read


def _key_of(root: Any) -> Hashable:
    """Make a key that keeps nothing alive. A later object with that key came from renewed code."""
    value = export_of(root).value if issubclass(type(root), ByReference) else root
    return id(value), id(type(value))


def _reached_from(roots: Iterable[Any], is_followed: Callable[[Hashable], bool]) -> set[Hashable]:
    """Return each `Global` that code in `roots` names, and the keys of the objects searched.

    The search goes on only through the globals, classes and instances that are followed.
    """
    found: set[Hashable] = set()
    searched = count(1)

    def enter_function(function: FunctionType) -> list[Any]:
        parts = [*(function.__closure__ or ()), function.__defaults__, function.__kwdefaults__]
        mirror = (space := function.__globals__).get(MIRROR)
        if mirror is not None and mirror.module.identity:
            named = {(mirror.module, name) for name in names_in(function.__code__)[0]} - found
            found.update(named)
            parts += (space.get(key[1]) for key in named if is_followed(key))
        return parts

    def enter_class(cls: type) -> list[Any]:
        if not is_followed(key := _key_of(cls)) or is_importable(cls):
            return []
        found.add(key)
        return [*vars(cls).values(), *cls.__bases__, type(cls)]

    def enter_data(item: Any) -> Iterable[Any]:
        place, is_instance = next(searched), is_made_in_python(type(item))
        if place > _MOST_OBJECTS or (is_instance and not is_followed(_key_of(item))):
            return ()
        if is_instance and place < _NEAREST:
            found.add(_key_of(item))
        return filter(gc.is_tracked, _parts_of(item))

    def way_into_other(kind: type) -> Way:
        return REFERENTS if kind in _WRAPPERS else enter_data

    walk_code(roots, enter_function, enter_class, way_into_other)
    return found


def _parts_of(item: Any) -> Iterable[Any]:
    kind = type(item)
    if issubclass(kind, ByReference):
        return [export_of(item).value]
    is_ours = kind is not Live and str(kind.__module__).startswith(_OURS)
    if is_ours or issubclass(kind, ModuleType | FrameType | TracebackType):
        return ()
    for base in _CONTAINERS:
        if issubclass(kind, base) and base.__len__(item) > _MOST_ITEMS:
            items = dict.values(item) if base is dict else base.__iter__(item)
            return [kind, *islice(items, _MOST_ITEMS)]
    return gc.get_referents(item)
