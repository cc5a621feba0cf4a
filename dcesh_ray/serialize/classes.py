"""Classes that cross by value keep one identity in each process, and are filled with care.

cloudpickle would refill a class at every arrival, even at home, with methods that see copies of
their globals. Here a class is filled once; again if its home has changed it; and its methods once
more when it comes as part of loaded code, so that they see the locus's globals. After that, a
change at home renews those globals, and the attributes that were set again there.
"""

from __future__ import annotations

import copyreg
import inspect
import weakref
from collections import OrderedDict
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

from dcesh_ray.serialize import skeletons
from dcesh_ray.serialize.kinds import is_same

#: Fetches again the globals that a class uses, given the class's home and its id there.
Renewer = Callable[[str, int], None]


class Origin(NamedTuple):
    home: str
    key: int
    #: The class's attributes that are numbers or text.
    settings: dict[str, Any]


class Filling(NamedTuple):
    #: A class is filled again only by a higher rank.
    rank: int
    renew: Renewer | None


UNFILLED, AS_DATA, AS_CODE, AT_HOME = range(4)

_ranks: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()
_digests: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()
_settings: weakref.WeakKeyDictionary[type, dict[str, Any]] = weakref.WeakKeyDictionary()
_sent: weakref.WeakValueDictionary[int, type] = weakref.WeakValueDictionary()
_renewers: weakref.WeakKeyDictionary[type, Renewer] = weakref.WeakKeyDictionary()


def is_at_home(cls: type) -> bool:
    """Call this for every class that leaves: one that never arrived was defined here."""
    return _ranks.setdefault(cls, AT_HOME) == AT_HOME


def origin(node_id: str, cls: type) -> Origin:
    _sent[id(cls)] = cls
    return Origin(node_id, id(cls), _settings_among(vars(cls)))


def _settings_among(members: Any) -> dict[str, Any]:
    kinds = (int, float, bool, str, type(None))
    return {name: value for name, value in members.items() if type(value) in kinds}


def sent_class(key: int) -> type | None:
    """The class that left this process with `key` in its `Origin`, if it still exists."""
    return _sent.get(key)


def fill(cls: type, parts: tuple[Callable[[type, Any], object], Any, int, Renewer | None]) -> None:
    set_state, (members, slots), rank, renew = parts
    had = _ranks.get(cls, UNFILLED)
    if had == rank == AS_CODE:
        set_state(cls, (_edited_members(cls, members), slots))
    elif had < rank:
        if had != UNFILLED:  # class attributes may hold what this node has built up
            methods = {name: m for name, m in members.items() if hasattr(type(m), "__get__")}
            members = methods | _edited_members(cls, members)
        else:
            _settings[cls] = _settings_among(members)
        set_state(cls, (members, slots))
        _ranks[cls] = rank
        if renew is not None:
            _renewers[cls] = renew


def _edited_members(cls: type, members: dict[str, Any]) -> dict[str, Any]:
    """The methods that were edited at its home, and its registries of subclasses."""
    family, own = set(map(id, family_of(cls))), vars(cls)

    def is_edited(name: str, member: Any) -> bool:
        code = _code_of(member)
        return code is not None and code != _code_of(own.get(name))

    def has_grown(name: str, member: Any) -> bool:
        return is_registry(member, family) and len(member) > len(own.get(name) or ())

    return {n: m for n, m in members.items() if is_edited(n, m) or has_grown(n, m)}


def _code_of(member: Any) -> Any:
    inner: Any = member.fget if type(member) is property else member
    inner = inner.__func__ if type(inner) in (staticmethod, classmethod) else inner
    return getattr(inspect.unwrap(inner), "__code__", None) if type(inner) is FunctionType else None


def family_of(cls: type) -> list[type]:
    family = [cls]
    for each in family:
        family += type.__subclasses__(each)
    return family


def is_registry(value: Any, family: set[int]) -> bool:
    if type(value) not in (list, set, dict, OrderedDict):
        return False
    return not family.isdisjoint(map(id, value.values() if isinstance(value, dict) else value))


def copied_classes(module: str) -> list[type]:
    """Those of `module` that have come to this process by value, the latest last."""
    return [
        cls for cls, rank in list(_ranks.items()) if rank != AT_HOME and cls.__module__ == module
    ]


def fill_from_pickle(
    cls: type, parts: tuple[Callable[[bytes], object], bytes, Origin | None]
) -> None:
    load, pickled, origin = parts
    rank = _ranks.get(cls, UNFILLED)
    is_changed = origin is not None and _digests.get(cls) != hash(pickled)
    if rank == UNFILLED or (rank == AS_DATA and is_changed):
        _ranks[cls], _digests[cls] = UNFILLED, hash(pickled)
        load(pickled)
        skeletons.announce(cls)
    elif rank == AS_CODE and is_changed and origin is not None:
        _renew(cls, *origin)
        _digests[cls] = hash(pickled)


def _renew(cls: type, home: str, key: int, settings: dict[str, Any]) -> None:
    before, _settings[cls] = _settings[cls], settings
    for name, value in settings.items():
        if not name.startswith("__") and not is_same(before.get(name, cls), value):
            setattr(cls, name, value)
    _renewers[cls](home, key)


def has_usual_state(cls: type) -> bool:
    hooks = ("__reduce__", "__reduce_ex__")
    is_usual = all(getattr(cls, hook) is getattr(object, hook) for hook in hooks)
    return is_usual and not hasattr(cls, "__setstate__") and cls not in copyreg.dispatch_table


def reduce_wrapper(obj: Any) -> tuple[Any, ...]:
    """Pickle would ask the empty copy for `__setstate__`, and its `__getattr__` would recurse."""
    make, args, state, items, pairs = (*object.__reduce_ex__(obj, 5), None, None, None)[:5]
    return make, args, state, items, pairs, _set_state


def _set_state(obj: Any, state: Any) -> None:
    attributes, slots = state if type(state) is tuple else (state, {})
    if attributes:
        object.__getattribute__(obj, "__dict__").update(attributes)
    for name, value in slots.items():
        object.__setattr__(obj, name, value)
