"""The forms of plain instances, and of the other mutable types of the standard library."""

from __future__ import annotations

import array
import functools
import inspect
import itertools
import operator
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable
from contextlib import suppress
from types import CellType
from typing import Any, NamedTuple

from dcesh_ray._cpython import slot_names
from dcesh_ray.loans.forms import (
    MISSING,
    Append,
    Clash,
    Edit,
    Form,
    Judge,
    Look,
    Puts,
    Row,
    Same,
    Splice,
    Table,
    same,
    write_table,
)
from dcesh_ray.serialize.pointers import own_attributes

_CLASS = "__class__"
_get = object.__getattribute__


class Attributes(Table):
    """The base of each form whose look has attributes by their names."""

    is_ordered = False

    def parts(self, look: Look) -> Iterable[Any]:
        return look.values()  # type: ignore[no-any-return]

    def step(self, key: Any) -> str:
        return f".{key}" if type(key) is str else ""

    def agree(self, obj: Any, key: Any, values: tuple[Any, Any, Any], judge: Judge) -> bool:
        # Python itself lets two threads fill a cached property, and keeps one of their values.
        member = inspect.getattr_static(type(obj), key, None) if type(key) is str else None
        is_filled = values[0] is MISSING and type(member) is functools.cached_property
        return is_filled or judge.agree(*values)


class Instance(Attributes):
    """The form of an object whose class leaves pickling to Python."""

    def __init__(self, kind: type) -> None:
        self._slots = tuple(slot_names(kind))

    def read(self, obj: Any) -> Look:
        look = {_CLASS: type(obj), **own_attributes(obj)}
        for name in self._slots:
            with suppress(AttributeError):
                look[name] = _get(obj, name)
        return look

    def write(self, obj: Any, edit: Edit) -> None:
        own = own_attributes(obj)
        for name in self.gone(obj, edit):
            if name in self._slots:
                object.__delattr__(obj, name)
            else:
                own.pop(name, None)
        _set_attributes(obj, edit.pairs)

    def reduce(self, obj: Any, look: Look) -> Any:
        return _blank, (look[_CLASS],), list(look.items())[1:], None, None, _set_attributes


def _blank(kind: Any) -> Any:
    return kind.__new__(kind)


def _set_attributes(obj: Any, pairs: Iterable[tuple[str, Any]]) -> None:
    own, slots = own_attributes(obj), slot_names(type(obj))
    for name, value in pairs:
        if name == _CLASS or name in slots:
            object.__setattr__(obj, name, value)
        else:
            own[name] = value


class _Attribute(NamedTuple):
    """A key of a look that stands for an attribute, where other keys are the object's own."""

    name: str
    #: No tuple of the user's equals it.
    mark: Any = MISSING


_FACTORY = _Attribute("default_factory")


class Mapping(Table):
    """The form of a dict's subclass that is pickled as its items and attributes."""

    def __init__(self, kind: type) -> None:
        self._base: Any = OrderedDict if issubclass(kind, OrderedDict) else dict
        self._has_factory = issubclass(kind, defaultdict)

    def read(self, obj: Any) -> Look:
        look = dict(self._base.items(obj))
        if (own := own_attributes(obj)) and own is not obj:
            look.update(zip(map(_Attribute, own), own.values(), strict=True))
        if self._has_factory:
            look[_FACTORY] = obj.default_factory
        return look

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        edit = Table.diff(self, old, new, same)
        if edit is None or edit.order is None or old is None:
            return edit
        # Attributes come last in a look, so a new item is not where a plain dict would have it.
        items = Table.diff(self, _items_of(old), _items_of(new), same)
        return edit if items and items.order else edit._replace(order=None)

    def step(self, key: Any) -> str:
        return f".{key.name}" if type(key) is _Attribute else Table.step(self, key)

    def write(self, obj: Any, edit: Edit) -> None:
        gone = self.gone(obj, edit)
        for key in gone:
            if type(key) is _Attribute:
                own_attributes(obj).pop(key.name, None)
        _fill_mapping(obj, edit.pairs, gone, edit.order)

    def reduce(self, obj: Any, look: Look) -> Any:
        shell = type(obj), own_attributes(obj) is obj
        return _blank_mapping, shell, list(look.items()), None, None, _fill_mapping


def _items_of(look: Look) -> Look:
    return {key: value for key, value in look.items() if type(key) is not _Attribute}


def _blank_mapping(kind: Any, is_its_own_dict: bool) -> Any:
    obj = kind.__new__(kind)
    if is_its_own_dict:
        object.__setattr__(obj, "__dict__", obj)
    return obj


def _fill_mapping(obj: Any, pairs: Any, gone: Any = (), order: Any = None) -> None:
    items = []
    for key, value in pairs:
        if type(key) is not _Attribute:
            items.append((key, value))
        elif key == _FACTORY:
            object.__setattr__(obj, key.name, value)
        else:
            own_attributes(obj)[key.name] = value
    base = OrderedDict if issubclass(type(obj), OrderedDict) else dict
    write_table(obj, Puts(items, gone, order), base)


class Cell(Attributes):
    """The form of a captured variable."""

    def read(self, obj: Any) -> Look:
        try:
            return {None: obj.cell_contents}
        except ValueError:
            return {}

    def write(self, obj: Any, edit: Edit) -> None:
        if self.gone(obj, edit):
            del obj.cell_contents
        fill_cell(obj, dict(edit.pairs))

    def reduce(self, obj: Any, look: Look) -> Any:
        return _empty_cell, (), look, None, None, fill_cell


def _empty_cell() -> CellType:
    return CellType()


def fill_cell(cell: CellType, look: Look) -> None:
    if look:
        cell.cell_contents = look[None]


class Deque(Row):
    is_predictable = False  # With a `maxlen`, what is added pushes other items out.
    read: Any = staticmethod(list)

    def write(self, obj: Any, edit: Edit) -> None:
        if type(edit) is Append:
            obj.extend(edit.items)
        else:
            items = self.after(list(obj), edit)
            obj.clear()
            obj.extend(items)

    def reduce(self, obj: Any, look: Look) -> Any:
        return deque, ((), obj.maxlen), None, iter(look)


class Buffer(Row):
    """The form of a `bytearray` or an `array.array`. Its look is a copy."""

    _PIECE = 2**12

    def read(self, obj: Any) -> Look:
        return obj[:]

    def parts(self, look: Look) -> Iterable[Any]:
        return ()

    def paths(self, look: Look) -> Iterable[tuple[str, Any]]:
        return ()

    def values(self, edit: Edit) -> Iterable[Any]:
        return ()

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        if old is None:
            return Splice(0, None, new)
        if len(new) > len(old) and bytes(new[: len(old)]) == bytes(old):
            return Append(new[len(old) :])
        if len(new) != len(old):
            return Splice(0, len(old), new)
        return None if bytes(old) == bytes(new) else _Spots(self._spots(old, new))

    def _spots(self, old: Look, new: Look) -> list[tuple[int, Any]]:
        """List the runs of elements that differ, each with its start."""
        runs: list[tuple[int, Any]] = []
        for start in range(0, len(new), self._PIECE):
            before, now = old[start : start + self._PIECE], new[start : start + self._PIECE]
            if bytes(before) != bytes(now):
                at = 0
                for is_same, run in itertools.groupby(map(same, before, now)):
                    count = sum(1 for _ in run)
                    runs += [] if is_same else [(start + at, now[at : at + count])]
                    at += count
        return runs

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        if type(edit) is not _Spots:
            return Row.merge(self, obj, edit, base, judge)
        for start, run in edit.runs:
            if bytes(obj[start : start + len(run)]) != bytes(base[start : start + len(run)]):
                raise Clash(f"[{start}]")
        return edit

    def write(self, obj: Any, edit: Edit) -> None:
        if type(edit) is not _Spots:
            Row.write(self, obj, edit)
            return
        for start, run in edit.runs:
            obj[start : start + len(run)] = run

    def after(self, look: Look, edit: Edit) -> Look:
        self.write(look := look[:], edit)
        return look

    def reduce(self, obj: Any, look: Look) -> Any:
        if type(look) is array.array:
            return array.array, (look.typecode, look.tobytes())
        return bytearray, (bytes(look),)


class _Spots(NamedTuple):
    runs: list[tuple[int, Any]]


class Advancing(Form):
    """The form of an iterator over a built-in container. Its look is how many items it has left.

    Its copy is an iterator over a list, so the original is advanced, and not given that state.
    """

    is_predictable = False

    def read(self, obj: Any) -> Look:
        return operator.length_hint(obj), obj.__reduce__()

    def parts(self, look: Look) -> Iterable[Any]:
        _, (_, (source,), *place) = look
        # With no place in it, the source is a list of the remaining items, made for the occasion.
        return (source,) if place or type(source) is not list else source

    def has_changed(self, obj: Any, look: Look) -> bool:
        return bool(operator.length_hint(obj) != look[0])

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        return None if old is not None and old[0] == new[0] else (new[0],)

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        if self.has_changed(obj, base):
            raise Clash("")
        return edit

    def is_remade(self, old: Look, new: Look) -> bool:
        return bool(new[0] > old[0])

    def write(self, obj: Any, edit: Edit) -> None:
        deque(itertools.islice(obj, max(0, operator.length_hint(obj) - edit[0])), 0)

    def after(self, look: Look, edit: Edit) -> Look:
        return edit[0], look[1]

    def reduce(self, obj: Any, look: Look) -> Any:
        return look[1]


CELL, DEQUE, BUFFER, ADVANCING = Cell(), Deque(), Buffer(), Advancing()
