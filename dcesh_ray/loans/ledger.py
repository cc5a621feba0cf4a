"""A `Ledger` gives each lent object a key, and keeps its latest look. A `Search` fills one."""

from __future__ import annotations

import gc
import itertools
import operator
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, partial
from types import FunctionType
from typing import Any

from dcesh_ray.handles.broadcasts import Promise, is_in_a_segment, promised
from dcesh_ray.loans import forms, functions, standard
from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.forms import Form, Look
from dcesh_ray.loans.kinds import Way, form_of_type, treatment_of
from dcesh_ray.loans.reduced import AsAWhole
from dcesh_ray.loans.variables import Key, Variable, is_users, is_users_class, is_users_space
from dcesh_ray.scheduler.locks import RLock
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import FUNCTIONS, travels
from dcesh_ray.serialize.pointers import Homebound, homebound_classes, homebound_objects
from dcesh_ray.serialize.segments import leases
from dcesh_ray.serialize.walk import SCALARS

#: A lender, and the `k` of the call whose arguments it lends. With 0, it lends its globals.
StockId = tuple[NodeId, int]
#: Names a lent object on every node.
Name = tuple[StockId, Key]

_CONTAINERS = (forms.DICT, forms.LIST, forms.SET)


class Ledger:
    def __init__(self, stock_id: StockId, first_key: int = 0) -> None:
        self.id = stock_id
        self.objects: dict[Key, Any] = {}
        self.looks: dict[Key, Look] = {}
        #: The key of each variable, by its place.
        self.places: dict[Any, Key] = {}
        #: The objects that are not lent though lent objects hold them, by id.
        self.unlent: dict[int, Any] = {}
        #: This grows when a look changes.
        self.version = 0
        self.watches: weakref.WeakSet[Any] = weakref.WeakSet()
        #: A task that waits for this lets others run, as its holder may wait for another node.
        self.lock = RLock()
        #: The keys of parts that a copy has made for itself, which the other end lacks.
        self.private: set[Key] = set()
        self._next_key = first_key

    @cached_property
    def keys(self) -> dict[int, Key]:
        """Map each object's id to its key. A call that only reads its arguments needs none."""
        objects = self.objects.copy()
        return dict(zip(map(id, objects.values()), objects, strict=True))

    def add(self, objects: Sequence[Any], looks: Iterable[Look]) -> range:
        keys = range(self._next_key, self._next_key + len(objects))
        self._next_key = keys.stop
        self.put(keys, objects, looks)
        return keys

    def put(self, keys: Sequence[Key], objects: Sequence[Any], looks: Iterable[Look]) -> None:
        self.objects.update(zip(keys, objects, strict=True))
        self.looks.update(zip(keys, looks, strict=True))
        if "keys" in vars(self):
            self.keys.update(zip(map(id, objects), keys, strict=True))

    def put_variable(self, variable: Variable, look: Look) -> None:
        self.put([variable.key], [variable], [look])
        self.places[variable.place] = variable.key

    def remove(self, keys: Collection[Key]) -> None:
        for key in keys:
            if key in self.objects:
                if self.keys.get(id(obj := self.objects.pop(key))) == key:
                    del self.keys[id(obj)]
                if isinstance(obj, Variable) and self.places.get(obj.place) == key:
                    del self.places[obj.place]
                del self.looks[key]
        for watch in self.watching(keys):
            watch.drop(keys)

    def set_look(self, key: Key, look: Look) -> None:
        self.looks[key] = look
        self.version += 1

    def watching(self, keys: Collection[Key]) -> list[Any]:
        """List the watches that have one of these keys."""
        watches = list(self.watches) if keys else ()
        return [each for each in watches if not each.objects.keys().isdisjoint(keys)]

    def spread(self, holders: Collection[Key], found: dict[Key, Any]) -> None:
        """Have whoever watches these holders also watch what they have come to hold."""
        for watch in self.watching(holders) if found else ():
            watch.add(found)

    def at(self, keys: Iterable[Key]) -> dict[Key, Any]:
        objects = self.objects
        return {key: objects[key] for key in keys if key in objects}


class Search:
    """Finds all that some objects lead to through their looks, and enters new ones in a ledger."""

    #: Whether it copies the elements of arrays, and whether it keeps looks at all.
    copies_arrays = keeps_looks = True
    #: Whether classes and pinned functions get keys, as they do among globals.
    enters_code = False
    enters_homebound = False
    #: The ids of the objects that it enters though they are elsewhere too.
    never_foreign: Collection[int] = ()

    def __init__(
        self,
        ledger: Ledger,
        elsewhere: Sequence[Collection[int]] = (),
        pointers: Callable[[], Collection[int]] = tuple,
    ) -> None:
        """It stops at the ids in `elsewhere`, and at those of the functions in `pointers()`."""
        self.ledger, self._elsewhere, self._pointers = ledger, elsewhere, pointers
        self.found: dict[Key, Any] = {}
        #: The keys that it has added to the ledger.
        self.added: list[Key] = []
        #: By id: the objects that it stopped at, and those that must cross as refs.
        self.foreign: dict[int, Any] = {}
        self.refs: dict[int, Any] = {}
        #: The user's functions, classes and modules, and the pinned functions, that it has met.
        self.code: list[Any] = []
        self.promised: list[Promise] = []
        self.has_pointers = False
        #: Whether it has met an object whose copy may copy its parts once more.
        self.has_copiers = False
        self.met: dict[int, Any] = {}

    def follow(self, obj: Any) -> Iterable[Any]:
        """Return what a piece of code, a module or a list of names leads to, beside its parts."""
        self.code.append(obj)
        return ()

    def run(self, roots: Iterable[Any]) -> Search:
        level = list(roots)
        while level:
            kinds = set(map(type, level))
            if not (others := kinds - SCALARS):
                break
            groups = {kinds.pop(): level} if len(kinds) == 1 else _by_type(level, others)
            found = [self._visit(kind, objects) for kind, objects in groups.items()]
            is_one = len(found) == 1 and type(found[0]) is list
            level = found[0] if is_one else list(itertools.chain.from_iterable(found))  # type: ignore[assignment]
        return self

    def _visit(self, kind: type, objects: list[Any]) -> Iterable[Any]:
        treatment = treatment_of(kind)
        if treatment is Way.LEAF:
            return ()
        if treatment is Way.POINTER:
            self.has_pointers = True
            return ()
        fresh = dict(zip(map(id, objects), objects, strict=True))
        _take(fresh, self.met)
        self.met.update(fresh)
        if issubclass(kind, FUNCTIONS) and fresh:
            _take(fresh, self._pointers())
        own = _take(fresh, self.never_foreign)
        for ids in self._elsewhere:
            self.foreign.update(_take(fresh, ids))
        fresh |= own
        if not self.enters_homebound:
            if kind in homebound_classes or issubclass(kind, Homebound):
                return ()
            _take(fresh, homebound_objects)
        _take(fresh, self.ledger.unlent)
        promises = [*filter(None, map(promised.get, _take(fresh, promised)))]
        self.promised += promises
        parts = [
            part for promise in promises for each in promise.code for part in self._in_promise(each)
        ]
        objects = list(fresh.values())
        if treatment is Way.REF:
            self.refs.update(fresh)
        elif treatment is Way.MODULE:
            parts += (part for each in filter(is_users, objects) for part in self.follow(each))
        elif not isinstance(treatment, Form):
            parts += itertools.chain.from_iterable(map(treatment, objects))
        elif treatment.is_code:
            parts += (part for each in objects for part in self._visit_code(treatment, each))
        elif objects:
            found = self._visit_data(treatment, objects)
            return [*parts, *found] if parts else found
        return parts

    def _in_promise(self, code: Any) -> Iterable[Any]:
        return (code,) if isinstance(code, type) else self.follow(code)

    def _visit_data(self, form: Form, objects: list[Any]) -> Iterable[Any]:
        if leases and type(form) is Array:
            objects = list(itertools.filterfalse(is_in_a_segment, objects))
        if not self.keeps_looks and form in _CONTAINERS:
            return gc.get_referents(*objects)
        if not self.keeps_looks and (form is standard.BUFFER or type(form) is AsAWhole):
            return ()
        self.has_copiers |= form.may_copy_parts
        looks = self._looks(form, objects)
        if form in _CONTAINERS or type(form) is standard.Instance:
            return looks[0] if form is forms.LIST and len(looks) == 1 else gc.get_referents(*looks)
        return itertools.chain.from_iterable(map(form.parts, looks))

    def _visit_code(self, form: Form, obj: Any) -> Iterable[Any]:
        if id(obj) not in self.ledger.keys:
            if form is functions.CLASS or form is functions.MARKED:
                if form is functions.CLASS and not is_users_class(obj):
                    return ()
                if not self.enters_code:
                    cells = () if form is functions.CLASS else form.parts(form.read(obj))
                    return (*self.follow(obj), *cells)
            elif form is functions.FUNCTION or form is functions.CACHED:
                inner = obj if type(obj) is FunctionType else obj.__wrapped__
                space = getattr(inner, "__globals__", {"__dcesh__": True})
                if "__dcesh__" in space:
                    return ()
                if inner is obj and travels(obj):
                    return gc.get_referents(*obj.__closure__ or ())
                if is_importable(obj) and not (is_users_space(space) and self.enters_code):
                    return self.follow(obj)
        (look,) = self._looks(form, [obj])
        return (*self.parts_of_code(form, obj, look), *self.follow(obj))

    def parts_of_code(self, form: Form, obj: Any, look: Look) -> Iterable[Any]:
        return form.parts(look)

    def _looks(self, form: Form, objects: list[Any]) -> list[Look]:
        """Return the looks of these objects, after entering those that are new."""
        ledger = self.ledger
        if not form.is_code and len(ledger.objects) == len(
            self.added
        ):  # It has only what this search has met.
            return self._add(form, objects)
        keys: list[Any] = list(map(ledger.keys.get, map(id, objects)))
        if keys.count(None) == len(keys):
            return self._add(form, objects)
        looks = []
        if None in keys:
            looks = self._add(form, [obj for obj, key in zip(objects, keys) if key is None])  # noqa: B905
            keys = [key for key in keys if key is not None]
        self.found.update(zip(keys, map(ledger.objects.__getitem__, keys), strict=True))
        return [*looks, *self.looks_at(keys)]

    def looks_at(self, keys: list[Key]) -> Iterable[Look]:
        return map(self.ledger.looks.__getitem__, keys)

    def _add(self, form: Form, objects: list[Any]) -> list[Look]:
        is_light = isinstance(form, Array) and not self.copies_arrays
        looks = list(map(form.read_lightly if is_light else form.read, objects))  # type: ignore[attr-defined]
        keys = self.ledger.add(objects, looks)
        self.found.update(zip(keys, objects, strict=True))
        self.added += keys
        return looks


def _by_type(level: list[Any], kinds: set[type]) -> dict[type, list[Any]]:
    groups: dict[type, list[Any]] = {kind: [] for kind in kinds}
    for obj in itertools.compress(level, map(kinds.__contains__, map(type, level))):
        groups[type(obj)].append(obj)
    return groups


def _take(objects: dict[int, Any], ids: Collection[int]) -> dict[int, Any]:
    """Remove and return the entries whose keys are among `ids`."""
    if not ids or not objects:
        return {}
    small, large = (ids, objects) if len(ids) < len(objects) else (objects, ids)
    return {key: objects.pop(key) for key in list(filter(large.__contains__, list(small)))}


def holds(parts: Iterable[Any], held: Collection[int]) -> bool:
    """Tell whether one of these values is in `held`, or leads there with no look between."""
    for part in parts:
        if id(part) in held:
            return True
        through = None if type(part) in SCALARS else treatment_of(type(part))
        if callable(through) and holds(through(part), held):
            return True
    return False


def direct_parts(parts: Iterable[Any]) -> Iterator[Any]:
    """Yield these parts, or those inside the ones that have no look. Scalars are left out."""
    parts = list(parts)
    is_scalar = map(SCALARS.__contains__, map(type, parts))
    for part in itertools.compress(parts, map(operator.not_, is_scalar)):
        through = treatment_of(type(part))
        yield from direct_parts(through(part)) if callable(through) else (part,)


def read_all(objects: list[Any], originals: dict[int, Any] | None = None) -> list[Look]:
    """Read the looks of objects that have just arrived: see `Parcel.originals`."""
    readers: dict[type, Any] = {}
    for kind in set(map(type, objects)):
        form = form_of_type(kind)
        is_array = isinstance(form, Array) and originals
        readers[kind] = partial(form.read_arrived, buffers=originals) if is_array else form.read  # type: ignore[attr-defined]
    if len(readers) == 1:
        return list(map(*readers.values(), objects))
    return list(map(operator.call, map(readers.__getitem__, map(type, objects)), objects))
