"""The values that only the language has, cells and constructed values, and any value as text.

A constructed value may be a very long chain, so nothing here recurses over one.
"""

from __future__ import annotations

import dataclasses
import decimal
import functools
import inspect
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

from dcesh_ray import handles
from dcesh_ray.handles import RemoteCallable
from dcesh_ray.serialize.kinds import Container, travels
from dcesh_ray.serialize.pointers import Homebound


class Cell(Homebound):
    """A mutable cell. It stays on the node that made it, and other nodes call its two methods."""

    __slots__ = ("content",)

    def __init__(self, content: object) -> None:
        self.content = content

    def read_cell(self) -> object:
        return self.content

    def write_cell(self, content: object) -> None:
        self.content = content


def is_cell(value: object) -> bool:
    return isinstance(value, Cell)  # also a ref to one


_Key = tuple[str, int]
# A part is a tuple, a list, or a constructed value with fields. A table lays a value's parts flat:
# each part's kind, each part's size, all their items, and the row of each item that is a part.
_Table = tuple[list[Any], list[int], list[object], dict[int, int]]

_classes: dict[_Key, type[Constructed]] = {}
_constructors: dict[_Key, object] = {}


class Constructed(Container):
    """The base of the class that each constructor has. Its fields are the slots `_0`, `_1`, ..."""

    __slots__: tuple[str, ...] = ()
    key: ClassVar[_Key]

    def __iter__(self) -> Iterator[Any]:
        return iter([getattr(self, slot) for slot in self.__slots__])

    def __repr__(self) -> str:
        return show(self)

    def __eq__(self, other: object) -> bool:
        if type(self) is not type(other):
            return NotImplemented
        pending: list[tuple[Any, Any]] = [(self, other)]
        seen = set()
        while pending:
            left, right = pending.pop()
            if left is right:
                continue
            if type(left) is not type(right) or not _is_part(type(left)):
                if left != right:
                    return False
            elif (id(left), id(right)) not in seen:
                seen.add((id(left), id(right)))
                if not isinstance(left, Constructed) and len(left) != len(right):
                    return False
                pending.extend(reversed([*zip(left, right, strict=True)]))
        return True

    def __hash__(self) -> int:
        hashes: dict[int, int] = {}
        pending: list[tuple[Any, bool]] = [(self, False)]
        while pending:
            part, ready = pending.pop()
            if ready:
                items = [hashes[id(x)] if isinstance(x, _PARTS) else hash(x) for x in part]
                hashes[id(part)] = hash((part.key if isinstance(part, Constructed) else 0, *items))
            elif id(part) not in hashes:
                hashes[id(part)] = 0
                pending.append((part, True))
                pending.extend((x, False) for x in part if isinstance(x, _PARTS))
        return hashes[id(self)]

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.__slots__:
            return constructor, self.key
        return _blank, self.key, _tabulate(self)

    def __setstate__(self, table: _Table) -> None:
        _restore(self, table)


_PARTS = (Constructed, tuple, list)


def _is_part(kind: type) -> bool:
    return kind is tuple or kind is list or (issubclass(kind, Constructed) and kind.key[1] > 0)


def data_class(name: str, arity: int) -> type[Constructed]:
    """Return the class of a constructor's values.

    A constructor is known by its name and arity alone, so its values outlive their run.
    """
    key = (name, arity)
    if key not in _classes:
        slots = tuple(f"_{n}" for n in range(arity))
        _classes.setdefault(key, type(name, (Constructed,), {"__slots__": slots, "key": key}))
    return _classes[key]


def constructor(name: str, arity: int) -> object:
    """Return what a constructor's name means: its one value, or a function that travels."""
    key, cls = (name, arity), data_class(name, arity)
    if key in _constructors:
        return _constructors[key]

    def construct(*items: object) -> Constructed:
        if len(items) != arity:
            # These are Python's own words, which `loading.reworded` recognises.
            raise TypeError(
                f"{name}/{arity}() takes {arity} positional arguments but {len(items)} were given"
            )
        value = cls()
        for slot, item in zip(cls.__slots__, items, strict=True):
            setattr(value, slot, item)
        return value

    construct.__dict__["__dcesh_reduce__"] = lambda _: (constructor, key)
    return _constructors.setdefault(key, construct if arity else cls())


def _blank(name: str, arity: int) -> Constructed:
    return data_class(name, arity)()


def _tabulate(root: Constructed) -> _Table:
    """Lay `root` flat for pickle, which would otherwise recurse. Keep shared parts and cycles."""
    parts: list[Any] = [root]
    rows: dict[int, int | None] = {id(root): 0}
    table: _Table = ([], [], [], {})
    kinds, sizes, items, links = table
    for part in parts:
        start = len(items)
        for item in part:
            if _is_part(type(item)):
                if id(item) not in rows:
                    plain = type(item) in (tuple, list) and not any(
                        map(_is_part, set(map(type, item)))
                    )
                    rows[id(item)] = None if plain else len(parts)
                    if not plain:
                        parts.append(item)
                if (row := rows[id(item)]) is not None:
                    links[len(items)], item = row, None
            items.append(item)
        kinds.append(part.key if isinstance(part, Constructed) else type(part))
        sizes.append(len(items) - start)
    return table


def _restore(root: Constructed, table: _Table) -> None:
    kinds, sizes, items, links = table
    parts: list[Any] = [None if k is tuple else [] if k is list else _blank(*k) for k in kinds]
    parts[0] = root
    starts = [0, *accumulate(sizes)]

    def contents(row: int) -> list[Any]:
        return [parts[links[n]] if n in links else items[n] for n in range(*starts[row : row + 2])]

    # A tuple cannot be filled in later, so the tuples inside it must be made first.
    pending = [row for row, kind in enumerate(kinds) if kind is tuple]
    while pending:
        row = pending.pop()
        if parts[row] is None:
            inner = [links[n] for n in range(*starts[row : row + 2]) if n in links]
            if unmade := [n for n in inner if parts[n] is None]:
                pending += [row, *unmade]
            else:
                parts[row] = tuple(contents(row))
    for row, part in enumerate(parts):
        if isinstance(part, list):
            part.extend(contents(row))
        elif isinstance(part, Constructed):
            for slot, item in zip(part.__slots__, contents(row), strict=True):
                setattr(part, slot, item)


class _Text(str):
    """Punctuation, as opposed to a string that is a value."""


class _Nest(NamedTuple):
    opener: str
    inside: Iterable[object]
    closer: str


_COMMA, _COLON = _Text(", "), _Text(": ")


def show(value: object) -> str:
    """Write `value` as a program would. Use Python's repr for what the language cannot write."""
    return "".join(_pieces(value, _shown, "..."))


def to_json(value: object) -> str:
    """Write `value` as strict JSON. What JSON cannot hold becomes a string."""
    return "".join(_pieces(value, _as_json, '"..."'))


def as_text(value: object) -> str:
    return value if isinstance(value, str) else show(value)


def glimpse(value: object, width: int = 80) -> str:
    """Return the start of `show(value)`, for an error message."""
    text = ""
    for piece in _pieces(value, _shown, "..."):
        text += piece
        if len(text) > width:
            return f"{text[:width]}..."
    return text


def _pieces(value: object, form: Callable[[Any], str | _Nest], cycle: str) -> Iterator[str]:
    unfinished: list[tuple[object, Iterator[object], str]] = [(None, iter([value]), "")]
    enclosing: set[int] = set()
    while unfinished:
        for item in unfinished[-1][1]:
            if type(item) is _Text:
                yield item
            elif id(item) in enclosing:
                yield cycle
            elif isinstance(text := form(item), str):
                yield text
            else:
                yield text.opener
                enclosing.add(id(item))
                unfinished.append((item, iter(text.inside), text.closer))
                break
        else:
            item, _, closer = unfinished.pop()
            enclosing.discard(id(item))
            yield closer


def _separated(items: Iterable[object]) -> Iterator[object]:
    for index, item in enumerate(items):
        if index:
            yield _COMMA
        yield item


def _entries(pairs: Iterable[tuple[object, object]]) -> Iterator[object]:
    for index, (key, item) in enumerate(pairs):
        if index:
            yield _COMMA
        yield from (key, _COLON, item)


def _shown(value: Any) -> str | _Nest:
    if value is None:
        return "()"
    if isinstance(value, handles.RefBase) and not is_cell(value):
        return repr(value)
    if isinstance(value, bool | int | float | str):
        return _scalar(value)
    if isinstance(value, Constructed):
        name, arity = value.key
        return _Nest(f"{name}(", _separated(value), ")") if arity else name
    if isinstance(value, tuple):
        return _Nest("(", _separated(value), ",)" if len(value) == 1 else ")")
    if isinstance(value, list):
        return _Nest("[", _separated(value), "]")
    if isinstance(value, dict):
        return _Nest("{", _entries(value.items()), "}")
    if resident := _resident(value):
        return "<{} at {}>".format(*resident)
    if _is_array(value) and getattr(value, "ndim", None) == 0:
        return _Nest("", [value.tolist()], "")
    return repr(value)


def _as_json(value: Any) -> str | _Nest:
    if value is None:
        return "null"
    if isinstance(value, handles.RefBase) and not is_cell(value):
        return _scalar(repr(value))
    if isinstance(value, float) and not math.isfinite(value):
        return f'"{json.dumps(value)}"'
    if isinstance(value, bool | int | float | str):
        return _scalar(value)
    if isinstance(value, Constructed):
        return _Nest(f"{{{_scalar(value.key[0])}: [", _separated(value), "]}")
    if isinstance(value, tuple | list | set | frozenset):
        return _Nest("[", _separated(value), "]")
    if isinstance(value, Mapping):
        return _Nest("{", _entries((as_text(key), item) for key, item in value.items()), "}")
    if resident := _resident(value):
        return "{{{}: {}}}".format(*map(_scalar, resident))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return _Nest("{", _entries((name, getattr(value, name)) for name in names), "}")
    if _is_array(value):
        return _Nest("", [value.tolist()], "")
    return _scalar(repr(value))


def _is_array(value: object) -> bool:
    # NumPy's long double gives itself back from `tolist`.
    return hasattr(type(value), "tolist") and "longdouble" not in type(value).__name__


def _resident(value: Any) -> tuple[str, str] | None:
    """Return the kind and the locus of a function or a cell, and None for any other value."""
    if inspect.isroutine(value) or isinstance(value, functools.partial | RemoteCallable):
        is_anywhere = inspect.isfunction(value) and travels(value)
        return "function", "any" if is_anywhere else handles.locus_of(value)
    return ("cell", handles.locus_of(value)) if is_cell(value) else None


def _scalar(value: bool | int | float | str) -> str:
    if isinstance(value, str):
        # A lone surrogate cannot be printed, but its escape can.
        return json.dumps(value, ensure_ascii=False).encode(errors="backslashreplace").decode()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return float.__repr__(value)
    return int.__repr__(value) if value.bit_length() < 2_000 else _digits(value)


def _digits(number: int) -> str:
    """Write a long integer in decimal. Python's own way is quadratic, and stops at 4,300 digits."""
    exact = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX)
    power_of_two = functools.cache(functools.partial(exact.power, 2))

    def convert(part: int, bits: int) -> decimal.Decimal:
        if bits <= 2_000:
            return decimal.Decimal(part)
        half = bits // 2
        high, low = convert(part >> half, bits - half), convert(part & ((1 << half) - 1), half)
        return exact.fma(high, power_of_two(half), low)

    return format(convert(number, number.bit_length()), "f")
