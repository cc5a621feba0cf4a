"""The forms of objects that say how they are pickled, by `__reduce__` or `__getstate__`.

What such a method returns is of two kinds. A *lasting* part belongs to the object, and has a look
of its own. Anything else was made for the occasion, and is frozen as a pickle. A part's reference
count tells which it is.
"""

from __future__ import annotations

import copyreg
import enum
import gc
import io
import pickle
import sys
from collections.abc import Callable, Collection, Iterable
from types import FunctionType
from typing import Any

from dcesh_ray.integrations import Whole, loaded_integrations
from dcesh_ray.loans.forms import (
    MISSING,
    ByValue,
    Clash,
    Edit,
    Form,
    Judge,
    Look,
    Puts,
    Same,
    same,
)
from dcesh_ray.loans.standard import Attributes
from dcesh_ray.serialize import parcels
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import is_immutable
from dcesh_ray.serialize.pointers import (
    ByReference,
    Proxy,
    StandIn,
    Sturdy,
    is_homebound,
    own_attributes,
)
from dcesh_ray.serialize.walk import SCALARS

_NEVER_FROZEN = (Proxy, ByReference, StandIn, Sturdy)
#: What one holder, a list of its parts, and the call that counts add to a reference count.
_HELD_ONCE = next(map(sys.getrefcount, gc.get_referents([[]] * 1))) + 1


class Frozen(ByValue):
    """A value as a pickle, with its lasting parts beside that. It unpickles as the value."""

    __slots__ = ("data", "kept")

    def __init__(self, value: Any, lasting: Iterable[Any] = ()) -> None:
        known = {id(part): part for part in lasting}
        has_containers = not {list, dict, set, bytearray}.isdisjoint(map(type, known.values()))
        freezer = (_HookedFreezer if has_containers else _Freezer)(file := io.BytesIO(), known)
        freezer.dump(value)
        self.data, self.kept = file.getvalue(), tuple(freezer.kept)

    def is_same(self, other: Any, same: Same) -> bool:
        return self.data == other.data and same(self.kept, other.kept)

    def thaw(self) -> Any:
        return parcels.loads(self.data, (), self.kept)

    def __reduce__(self) -> tuple[Any, ...]:
        return _thaw, (pickle.PickleBuffer(self.data), self.kept)


def _thaw(data: Any, kept: tuple[Any, ...]) -> Any:
    return parcels.loads(data, (), kept)


class _Freezer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, lasting: dict[int, Any]) -> None:
        super().__init__(file, 5)
        self.lasting, self._reducers = lasting, loaded_integrations().reducers
        self.kept: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is FunctionType or issubclass(kind, type):
            is_kept = obj.__module__ != "builtins" and not is_importable(obj)
        else:
            is_kept = (
                id(obj) in self.lasting or issubclass(kind, _NEVER_FROZEN) or is_homebound(obj)
            )
        if is_kept:
            self.kept.append(obj)
            return parcels.beside, (len(self.kept) - 1,)
        reduce = self._reducers.get(kind)
        return NotImplemented if reduce is None else reduce(obj)


class _HookedFreezer(_Freezer):
    """Also leaves out built-in containers, which costs a call for each object."""

    def persistent_id(self, obj: Any) -> Any:
        return _Beside(self.kept, obj) if id(obj) in self.lasting else None


class _Beside:
    def __init__(self, kept: list[Any], obj: Any) -> None:
        self._index = len(kept)
        kept.append(obj)

    def __reduce__(self) -> tuple[Any, ...]:
        return parcels.beside, (self._index,)


def _fresh_among(holder: Any) -> set[int]:
    """Return the ids of the parts that only `holder` holds."""
    parts = gc.get_referents(holder)
    counts = list(map(sys.getrefcount, parts))
    return {id(part) for part, count in zip(parts, counts, strict=True) if count <= _HELD_ONCE}


def _lasting_in(fresh: Any) -> Iterable[Any]:
    """Yield the lasting parts under a value that was made for the occasion."""
    own = _fresh_among(fresh)
    for part in gc.get_referents(fresh):
        if type(part) not in SCALARS:
            if id(part) in own:
                yield from _lasting_in(part)
            elif not issubclass(type(part), type):
                yield part


def is_fresh(box: list[Any]) -> bool:
    """Tell whether nothing but `box` holds any mutable part of what is in it."""
    return all(isinstance(part, FunctionType) or is_immutable(part) for part in _lasting_in(box))


def _settled(value: Any, is_fresh: bool) -> Any:
    """Return what stands for `value` in a look."""
    if not is_fresh or type(value) in SCALARS:
        return value
    if type(value) is not tuple:
        return Frozen(value, _lasting_in(value))
    own = _fresh_among(value)
    return tuple(_settled(item, id(item) in own) for item in value)


class Part(enum.Enum):
    """The keys of a look, beside those of a state that is a dict."""

    MAKER, CLASS, STATE, SETTER, ITEMS, PAIRS, NAME = range(7)


class Reduced(Attributes):
    is_predictable, may_copy_parts = False, True

    def __init__(
        self, reduce: Callable[[Any], Any] | None, settled: Any, scratch: Collection[str]
    ) -> None:
        """See `Integration.settled` and `Integration.scratch`."""
        self._reduce, self._are_settled, self._scratch = reduce, settled, scratch

    def read(self, obj: Any) -> Look:
        try:
            reduced = obj.__reduce_ex__(5) if self._reduce is None else self._reduce(obj)
            return {Part.NAME: reduced} if isinstance(reduced, str) else self._look_of(reduced)
        except Exception:  # If it has to cross, pickling it will say what is wrong.
            return {Part.NAME: MISSING}

    def _look_of(self, reduced: tuple[Any, ...]) -> Look:
        own = _fresh_among(reduced)
        make, args, state, items, pairs, setter = (*reduced, None, None, None, None)[:6]
        args = _settled(args, id(args) in own)
        look: dict[Any, Any] = {Part.MAKER: (_settled(make, id(make) in own), args)}
        if make is copyreg.__newobj__:  # type: ignore[attr-defined]
            look = {Part.MAKER: (None, args[1:]), Part.CLASS: args[0]}
        if type(state) is dict and setter is None:
            fresh = _fresh_among(state) if id(state) in own else ()
            look.update((key, _settled(value, id(value) in fresh)) for key, value in state.items())
        elif state is not None:
            look[Part.STATE] = _settled(state, id(state) in own)
        if setter is not None:
            look[Part.SETTER] = setter
        if items is not None:
            look[Part.ITEMS] = _settled(tuple(items), True)
        if pairs is not None:
            look[Part.PAIRS] = _settled(tuple((*pair,) for pair in list(pairs)), True)
        return look

    def is_remade(self, old: Look, new: Look) -> bool:
        return not all(same(old.get(key), new.get(key)) for key in (Part.MAKER, Part.NAME))

    def is_made_from(self, look: Look, same: Same) -> bool:
        return not same(look.get(Part.MAKER), look.get(Part.MAKER))

    def agree(self, obj: Any, key: Any, values: tuple[Any, Any, Any], judge: Judge) -> bool:
        if key is Part.STATE:  # Two generators that have drawn alike are in one state too.
            return self._are_settled is not None and self._are_settled(*values[1:])
        if key in self._scratch:
            return True
        return type(key) is not Part and Attributes.agree(self, obj, key, values, judge)

    def write(self, obj: Any, edit: Edit) -> None:
        changed, gone = dict(edit.pairs), self.gone(obj, edit)
        if Part.CLASS in changed:
            object.__setattr__(obj, "__class__", changed[Part.CLASS])
        fields = [key for key in (*changed, *gone) if type(key) is not Part]
        if Part.STATE in changed:
            _set_state(obj, changed[Part.STATE], self.read(obj).get(Part.SETTER))
        elif fields:
            for key in gone:
                own_attributes(obj).pop(key, None)
            look = self.after(self.read(obj), Puts(edit.pairs, gone))
            _set_state(obj, {k: _thawed(v) for k, v in look.items() if type(k) is not Part}, None)
        if Part.ITEMS in changed or Part.PAIRS in changed:
            obj.clear()
            _add_items(obj, changed.get(Part.ITEMS, ()), changed.get(Part.PAIRS, ()))

    def reduce(self, obj: Any, look: Look) -> Any:
        if Part.NAME in look:
            return None
        make, args = look[Part.MAKER]
        fields = {key: value for key, value in look.items() if type(key) is not Part}
        state = look.get(Part.STATE, fields or None), look.get(Part.SETTER)
        rest = *state, look.get(Part.ITEMS, ()), look.get(Part.PAIRS, ())
        return _make, (make, look.get(Part.CLASS), args), rest, None, None, _fill


def _thawed(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_thawed, value))
    return value.thaw() if type(value) is Frozen else value


def _make(make: Any, kind: Any, args: tuple[Any, ...]) -> Any:
    return make(*args) if kind is None else kind.__new__(kind, *args)


def _fill(obj: Any, rest: tuple[Any, ...]) -> None:
    state, setter, items, pairs = rest
    _add_items(obj, items, pairs)
    if state is not None:
        _set_state(obj, state, setter)


def _add_items(obj: Any, items: Any, pairs: Any) -> None:
    for item in items:
        obj.append(item)
    for key, value in pairs:
        obj[key] = value


def _set_state(obj: Any, state: Any, setter: Any) -> None:
    """Give an object its state, as pickle does."""
    if setter := setter or getattr(type(obj), "__setstate__", None):
        setter(obj, state)
        return
    attributes, slots = state if type(state) is tuple else (state, {})
    own_attributes(obj).update(attributes or {})
    for name, value in slots.items():
        object.__setattr__(obj, name, value)


class AsAWhole(Form):
    """The form of a value whose parts its library shares out of sight, such as a data frame."""

    is_predictable = False

    def __init__(self, whole: Whole) -> None:
        self._whole = whole

    def read(self, obj: Any) -> Look:
        try:
            return Frozen(obj)
        except Exception:  # If it has to cross, pickling it will say what is wrong.
            return MISSING

    def parts(self, look: Look) -> Iterable[Any]:
        return (look,)

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        return None if old is not None and same(old, new) else (new,)

    def values(self, edit: Edit) -> Iterable[Any]:
        return edit  # type: ignore[no-any-return]

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        if self.has_changed(obj, base):
            raise Clash("")
        return edit

    def write(self, obj: Any, edit: Edit) -> None:
        self._whole(obj, edit[0])

    def after(self, look: Look, edit: Edit) -> Look:
        return self.read(edit[0])

    def reduce(self, obj: Any, look: Look) -> Any:
        return look.__reduce__() if type(look) is Frozen else None
