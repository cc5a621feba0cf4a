"""Finds which of many objects differ from their looks, at the speed of C where none does.

A group of objects is laid flat, as one list of all that they hold, and two such lists are compared
by identity. Only a group that differs is then compared one object at a time.
"""

from __future__ import annotations

import gc
import operator
from collections.abc import Callable, Collection, Iterable
from itertools import chain, compress, repeat
from time import perf_counter
from typing import Any

from dcesh_ray._cpython import are_identical
from dcesh_ray.loans import forms, functions, standard, variables
from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.forms import MISSING, Form
from dcesh_ray.loans.kinds import form_of, form_of_type
from dcesh_ray.loans.ledger import Ledger
from dcesh_ray.loans.variables import Key

_GROUP, _FEW_TYPES = 2048, 6
#: A watch is small if comparing takes about as long as so many items of a list.
_SMALL = 2000
_BYTES_AN_ITEM, _ITEMS_AN_OBJECT = 64, 200

#: The sizes of some containers, and all that they hold.
Flat = tuple[list[int], list[Any]]
_OF_FUNCTION = operator.attrgetter("__code__", "__defaults__")
_KEYWORDS = operator.attrgetter("__kwdefaults__")


def _flat_rows(rows: list[Any]) -> Flat:
    return list(map(len, rows)), gc.get_referents(*rows)


def _flat_tables(tables: list[Any]) -> Flat:
    held = gc.get_referents(*tables)
    held += chain.from_iterable(tables)  # The collector is not shown keys that are all strings.
    return list(map(len, tables)), held


def _flat_functions(each: list[Any]) -> Flat:
    sizes, held = _flat_tables([*map(vars, each), *filter(None, map(_KEYWORDS, each))])
    held += chain.from_iterable(map(_OF_FUNCTION, each))
    return sizes, held


class _Group:
    def __init__(self, form: Form, keys: list[Key], objects: list[Any]) -> None:
        self.form, self.keys, self.objects = form, keys, objects
        self.flatten = self._choose(form, objects)
        #: The flat list of a moment at which every object was as its look.
        self.known: Flat | None = None

    @staticmethod
    def _choose(form: Form, objects: list[Any]) -> Callable[[list[Any]], Flat] | None:
        if form is forms.DICT:
            return _flat_tables
        if form is forms.LIST or form is forms.SET or form is standard.DEQUE:
            return _flat_rows
        if form is variables.VARIABLE:
            spaces, names = [each.space for each in objects], [each.name for each in objects]
            return lambda _: ([], list(map(dict.get, spaces, names, repeat(MISSING))))
        if form is variables.NAMES:
            tables = [each.space for each in objects]
            return lambda _: ([], list(chain.from_iterable(tables)))
        if form is functions.FUNCTION:
            return _flat_functions
        if form is standard.CELL:
            return lambda cells: ([], gc.get_referents(*cells))
        if type(form) is standard.Instance or type(form) is standard.Mapping:
            return lambda each: _flat_tables(list(map(form.read, each)))
        return None

    def start_from(self, looks: dict[Key, Any]) -> None:
        self.known = None
        if self.form is forms.LIST:
            self.known = _flat_rows(list(map(looks.get, self.keys, repeat([]))))
        elif self.form is forms.DICT or type(self.form) is standard.Instance:
            self.known = _flat_tables(list(map(looks.get, self.keys, repeat({}))))

    def changed(self, looks: dict[Key, Any]) -> list[Key]:
        now = self.flatten(self.objects) if self.flatten else None
        known = self.known
        if now and known and now[0] == known[0] and are_identical(now[1], known[1]):
            return []
        has_changed, pairs = self.form.has_changed, zip(self.keys, self.objects, strict=True)
        found = [key for key, obj in pairs if key in looks and has_changed(obj, looks[key])]
        self.known = None if found else now
        return found


class Watch:
    """Some objects of a ledger."""

    #: How long the last comparison took.
    seconds = 0.0
    #: Whether it may have objects that nothing leads to any more.
    is_loose = False
    _groups: list[Any] | None = None
    _ids: dict[int, Key] | None = None
    _weight: int | None = None
    _version = _weighed = -1

    def __init__(self, ledger: Ledger, objects: dict[Key, Any]) -> None:
        self.ledger, self.objects = ledger, objects
        ledger.watches.add(self)

    def add(self, objects: dict[Key, Any]) -> None:
        if not objects.keys() <= self.objects.keys():
            self.objects = self.objects | objects
            self._groups = self._ids = self._weight = None

    def drop(self, keys: Collection[Key]) -> None:
        self.objects = dict(self.objects)
        for key in keys:
            self.objects.pop(key, None)
        self._groups = self._ids = self._weight = None
        self.is_loose = True

    @property
    def ids(self) -> dict[int, Key]:
        if self._ids is None:
            self._ids = dict(zip(map(id, self.objects.values()), self.objects, strict=True))
        return self._ids

    @property
    def is_small(self) -> bool:
        if self._weight is None or self._weighed != self.ledger.version:
            self._weighed = self.ledger.version
            is_large = len(self.objects) > _SMALL
            self._weight = len(self.objects) if is_large else weight_of(self.ledger, self.objects)
        return self._weight <= _SMALL

    def changed(self) -> list[Key]:
        started, looks, groups = perf_counter(), self.ledger.looks, self._groups
        if groups is None or self._version != self.ledger.version:
            self._version = self.ledger.version
            groups = self._groups = groups or _groups_of(self.objects)
            for group in groups:
                group.start_from(looks)
        found: list[Key] = []
        for group in groups:
            found += group.changed(looks)
        self.seconds = perf_counter() - started
        return found


class _LongRow:
    """A list whose look serves as its flat list."""

    def __init__(self, key: Key, row: list[Any]) -> None:
        self.key, self.row = key, row

    def start_from(self, looks: dict[Key, Any]) -> None:
        pass

    def changed(self, looks: dict[Key, Any]) -> list[Key]:
        look = looks.get(self.key)
        is_same = look is None or are_identical(look, self.row.copy())
        return [] if is_same or not forms.LIST.has_changed(self.row, look) else [self.key]


def _groups_of(objects: dict[Key, Any]) -> list[Any]:
    groups: list[Any] = []
    for form, (keys, alike) in _by_form(objects).items():
        if form is forms.LIST and max(map(len, alike)) > _GROUP:
            rows = dict(zip(keys, alike, strict=True))
            groups += (_LongRow(k, rows.pop(k)) for k in keys if len(rows[k]) > _GROUP)
            keys, alike = list(rows), list(rows.values())
        if form is not functions.CLASS and form is not forms.CONSTANT:
            starts = range(0, len(keys), _GROUP)
            groups += (
                _Group(form, keys[at : at + _GROUP], alike[at : at + _GROUP]) for at in starts
            )
    return groups


def _by_form(objects: dict[Key, Any]) -> dict[Form, tuple[list[Key], list[Any]]]:
    found: dict[Form, tuple[list[Key], list[Any]]] = {}
    types = list(map(type, objects.values()))
    if len(kinds := set(types)) > _FEW_TYPES:
        for key, obj in objects.items():
            keys, alike = found.setdefault(form_of(obj), ([], []))
            keys.append(key)
            alike.append(obj)
        return found
    for kind in kinds:
        keys, alike = found.setdefault(form_of_type(kind), ([], []))
        is_of_kind = list(map(operator.is_, types, repeat(kind)))
        keys += compress(objects, is_of_kind)
        alike += compress(objects.values(), is_of_kind)
    return found


def weight_of(ledger: Ledger, keys: Iterable[Key]) -> int:
    """Estimate the work of comparing these objects, in items of a list."""
    total = 0
    for key in filter(ledger.looks.__contains__, keys):
        look, form = ledger.looks[key], form_of(ledger.objects[key])
        if isinstance(form, Array):
            total += _ITEMS_AN_OBJECT + form.size(ledger.objects[key]) // _BYTES_AN_ITEM
        elif form.is_code:
            total += 1
        elif (form.is_predictable or form is standard.DEQUE) and hasattr(look, "__len__"):
            total += 1 + len(look)
        else:
            total += _SMALL // 2 + len(getattr(look, "data", ())) // _BYTES_AN_ITEM
    return total
