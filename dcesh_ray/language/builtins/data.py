"""Constructed values. They may be very long chains, so nothing here recurses."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, ClassVar

from dcesh_ray.serialize.kinds import Container

_Key = tuple[str, int]
# A value as rows: each part's kind and size, all their items, and the items that are other parts.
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
        from dcesh_ray.language.builtins.results import show  # It imports this module.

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
    """A constructor is known by its name and arity, so its values outlive their run."""
    key = (name, arity)
    if key not in _classes:
        slots = tuple(f"_{n}" for n in range(arity))
        _classes.setdefault(key, type(name, (Constructed,), {"__slots__": slots, "key": key}))
    return _classes[key]


def constructor(name: str, arity: int) -> object:
    """What the constructor's name means: its one value, or a function that travels."""
    key, cls = (name, arity), data_class(name, arity)
    if key in _constructors:
        return _constructors[key]

    def construct(*items: object) -> Constructed:
        if len(items) != arity:
            # In Python's words, which `failures` knows.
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
    """`root` laid flat, for pickle, which would recurse. Shared parts and cycles are kept."""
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
