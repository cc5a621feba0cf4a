"""A *form* says how to read, compare and write the objects of one type.

A *look* is an object's own state at one moment. It holds the object's parts themselves, and not
their states. An *edit* leads from one look to another, and can be written into another copy.
"""

from __future__ import annotations

import enum
import itertools
import numbers
import operator
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final, NamedTuple

Look = Any
Edit = Any
Same = Callable[[Any, Any], bool]


class Missing(enum.Enum):
    VALUE = enum.auto()


#: Stands for the value of a key, a variable or a cell that has none.
MISSING: Final = Missing.VALUE


class Clash(Exception):
    """Two edits have changed one thing. The argument is the Python text that leads to it."""


class Unwritable(Exception):
    """An edit cannot be written into its object. The argument says why."""


class ByValue:
    """A part of a look that is compared by its value."""

    __slots__ = ()
    #: The objects inside it that have looks of their own.
    kept: tuple[Any, ...]

    def is_same(self, other: Any, same: Same) -> bool:
        raise NotImplementedError


def same(old: Any, new: Any) -> bool:
    """Tell whether no program could tell the two apart, going by identity for what can change."""
    if old is new:
        return True
    kind = type(old)
    if kind is not type(new):
        return False
    if kind is int or kind is str or kind is bytes:
        return bool(old == new)
    if kind is float:  # Zero has two signs, and a NaN does not equal itself.
        return struct.pack("d", old) == struct.pack("d", new)
    if kind is tuple:
        return len(old) == len(new) and all(map(same, old, new))
    return issubclass(kind, ByValue) and old.is_same(new, same)


def is_number(value: Any) -> bool:
    return issubclass(type(value), numbers.Number) and type(value) is not bool


class Judge(NamedTuple):
    """What a merge must know beside the edit and the looks."""

    #: Given a value's base, its value now and its edited value: whether both changes can stand.
    agree: Callable[[Any, Any, Any], bool]
    #: Whether the edit is the lender's, and so comes before the changes that were made here.
    goes_first: bool


class Form:
    """The form of an object that has an identity, but whose own state never changes."""

    #: Whether `after` gives the very look that a `read` after `write` would give.
    is_predictable = True
    #: Whether a copy may copy its parts once more as it is unpickled.
    may_copy_parts = False
    #: Whether it is code or a variable. Those are few, and quick to compare.
    is_code = False

    def read(self, obj: Any) -> Look:
        return ()

    def parts(self, look: Look) -> Iterable[Any]:
        return ()

    def paths(self, look: Look) -> Iterable[tuple[str, Any]]:
        """List the parts, each with the Python text that leads to it."""
        return (("", part) for part in self.parts(look))

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        """Return the edit from `old` to `new`, or None. With no `old`, it fits any earlier look."""
        return None

    def has_changed(self, obj: Any, look: Look) -> bool:
        return self.diff(look, self.read(obj)) is not None

    def is_remade(self, old: Look, new: Look) -> bool:
        """Tell whether the change is one that only a new object can have."""
        return False

    def is_made_from(self, look: Look, same: Same) -> bool:
        """Tell whether a part that `same` rejects went into making it, and so is fixed."""
        return False

    def values(self, edit: Edit) -> Iterable[Any]:
        """List the objects that an edit puts in."""
        return ()

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        """Return what to write into `obj` for an edit that was made from `base`, or raise."""
        return edit

    def write(self, obj: Any, edit: Edit) -> None:
        pass

    def after(self, look: Look, edit: Edit) -> Look:
        return look

    def reduce(self, obj: Any, look: Look) -> Any:
        """Tell pickle how to make the object as it was. With None, it is pickled as it is."""
        return None


class Puts(NamedTuple):
    """An edit of a table."""

    pairs: list[tuple[Any, Any]]
    #: The keys to delete. With None, all but those in `pairs` are deleted.
    gone: list[Any] | None
    #: All the keys, if they are not in the order that the rest of the edit leaves.
    order: list[Any] | None = None


class Table(Form):
    """The form of a dict, and the base of each form whose look is a dict."""

    is_ordered = True
    read = staticmethod(dict.copy)  # type: ignore[assignment]

    def parts(self, look: Look) -> Iterable[Any]:
        return (*look, *look.values())

    def step(self, key: Any) -> str:
        return f"[{key!r:.60}]"

    def paths(self, look: Look) -> Iterable[tuple[str, Any]]:
        return ((self.step(key), value) for key, value in look.items())

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        if old is None:
            return Puts(list(new.items()), None, list(new) if self.is_ordered else None)
        keys, values = list(new), list(new.values())
        before = list(map(old.get, keys, itertools.repeat(MISSING)))
        pairs = [(keys[index], values[index]) for index in _differing(before, values, same)]
        added = [key for key, _ in pairs if key not in old]
        is_whole = len(old) + len(added) == len(new)
        gone = [] if is_whole else [key for key in old if key not in new]
        kept = list(old) if is_whole else [key for key in old if key in new]
        is_in_order = not self.is_ordered or _common(kept + added, keys, same) == len(keys)
        if is_in_order and not (pairs or gone):
            return None
        return Puts(pairs, gone, None if is_in_order else keys)

    def values(self, edit: Edit) -> Iterable[Any]:
        keys = (*(edit.gone or ()), *(edit.order or ()))
        return (*keys, *(each for pair in edit.pairs for each in pair))

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        now, pairs = self.read(obj), []
        for key, value in edit.pairs:
            before, current = base.get(key, MISSING), now.get(key, MISSING)
            if same(before, current):
                pairs.append((key, value))
            elif not self.agree(obj, key, (before, current, value), judge):
                raise Clash(self.step(key))
            elif judge.goes_first:
                pairs.append((key, value))
        for key in edit.gone or ():
            if not same(base.get(key, MISSING), now.get(key, MISSING)):
                raise Clash(self.step(key))
        return Puts(pairs, edit.gone, edit.order)

    def agree(self, obj: Any, key: Any, values: tuple[Any, Any, Any], judge: Judge) -> bool:
        return judge.agree(*values)

    def write(self, obj: Any, edit: Edit) -> None:
        write_table(obj, edit, dict)

    def after(self, look: Look, edit: Edit) -> Look:
        write_table(look := look.copy(), edit, dict)
        return look

    def gone(self, obj: Any, edit: Edit) -> list[Any]:
        """List the keys that an edit deletes from `obj`."""
        if edit.gone is not None:
            return list(edit.gone)
        return list(self.read(obj).keys() - dict(edit.pairs).keys())

    def reduce(self, obj: Any, look: Look) -> Any:
        return dict, (), None, None, iter(look.items())


def write_table(table: Any, edit: Puts, base: Any) -> None:
    """Write by the methods of the built-in class `base`, as a subclass's have run already."""
    gone = edit.gone
    for key in dict.keys(table) - dict(edit.pairs).keys() if gone is None else gone:
        if dict.__contains__(table, key):
            base.__delitem__(table, key)
    for key, value in edit.pairs:
        base.__setitem__(table, key, value)
    if edit.order is not None:
        listed = dict.fromkeys(key for key in edit.order if dict.__contains__(table, key))
        for key in [*listed, *(key for key in base.keys(table) if key not in listed)]:
            value = dict.__getitem__(table, key)
            base.__delitem__(table, key)
            base.__setitem__(table, key, value)


class Append(NamedTuple):
    items: Any


class Replace(NamedTuple):
    """An edit of single elements of a row, by their indexes."""

    items: dict[int, Any]


class Splice(NamedTuple):
    """Any other edit of a row. With None as its `stop`, it reaches to the end."""

    start: int
    stop: int | None
    items: Any


class Row(Form):
    """The form of a list."""

    read = staticmethod(list.copy)  # type: ignore[assignment]

    def parts(self, look: Look) -> Iterable[Any]:
        return look  # type: ignore[no-any-return]

    def paths(self, look: Look) -> Iterable[tuple[str, Any]]:
        return ((f"[{index}]", item) for index, item in enumerate(look))

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        if old is None:
            return Splice(0, None, new)
        if len(old) == len(new):
            items = {index: new[index] for index in _differing(old, new, same)}
            return Replace(items) if items else None
        start = _common(old, new, same)
        if start == len(old):
            return Append(new[start:])
        end = _common(old[start:][::-1], new[start:][::-1], same)
        return Splice(start, len(old) - end, new[start : len(new) - end])

    def values(self, edit: Edit) -> Iterable[Any]:
        return edit.items.values() if type(edit) is Replace else edit.items

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        if type(edit) is Append and not judge.goes_first:
            return edit
        now = self.read(obj)
        has_only_grown = _common(base, now, same) == len(base)
        if type(edit) is Append:
            return Splice(len(base), len(base), edit.items) if has_only_grown else edit
        if has_only_grown and (judge.goes_first or len(now) == len(base) or type(edit) is Replace):
            return edit
        if type(edit) is not Replace or len(now) != len(base):
            raise Clash("")
        for index, value in edit.items.items():
            if not (same(base[index], now[index]) or judge.agree(base[index], now[index], value)):
                raise Clash(f"[{index}]")
        return edit

    def write(self, obj: Any, edit: Edit) -> None:
        if type(edit) is Append:
            obj += edit.items
        elif type(edit) is Splice:
            obj[edit.start : edit.stop] = edit.items
        else:
            for index, value in edit.items.items():
                if index < len(obj):
                    obj[index] = value

    def after(self, look: Look, edit: Edit) -> Look:
        Row.write(self, look := look[:], edit)
        return look

    def reduce(self, obj: Any, look: Look) -> Any:
        return list, (), None, iter(look)


def _common(old: Any, new: Any, same: Same) -> int:
    """Return the length of the start that two rows share."""
    return next(_differing(old, new, same), min(len(old), len(new)))


def _differing(old: Any, new: Any, test: Same) -> Iterator[int]:
    """Yield the indexes at which two rows differ."""
    suspects: Iterable[int] = range(min(len(old), len(new)))
    if test is same:  # An object is then the same as itself, which is quick to see.
        suspects = itertools.compress(suspects, map(operator.is_not, old, new))
    return (index for index in suspects if not test(old[index], new[index]))


class SetEdit(NamedTuple):
    """An edit of a set. With None as `gone`, all but those that are `added` are removed."""

    added: list[Any]
    gone: list[Any] | None


class Set(Form):
    read = staticmethod(set.copy)  # type: ignore[assignment]

    def parts(self, look: Look) -> Iterable[Any]:
        return look  # type: ignore[no-any-return]

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        if old is None:
            return SetEdit(list(new), None)
        before = dict(zip(old, old, strict=True))
        added = [item for item in new if not same(before.get(item, MISSING), item)]
        gone = [*(old - new), *(before[item] for item in added if item in before)]
        return SetEdit(added, gone) if added or gone else None

    def values(self, edit: Edit) -> Iterable[Any]:
        return (*edit.added, *(edit.gone or ()))

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        if not obj.issuperset(edit.gone or ()):  # Both have taken one member out.
            raise Clash("")
        return edit

    def write(self, obj: Any, edit: Edit) -> None:
        obj.difference_update(list(obj) if edit.gone is None else edit.gone)
        obj.update(edit.added)

    def after(self, look: Look, edit: Edit) -> Look:
        self.write(look := look.copy(), edit)
        return look

    def reduce(self, obj: Any, look: Look) -> Any:
        return set, (), list(look), None, None, set.update


CONSTANT, DICT, LIST, SET = Form(), Table(), Row(), Set()
