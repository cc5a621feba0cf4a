"""Classes that cross by value keep one identity in each process, and are filled with care.

cloudpickle would refill a class at every arrival, even at home, with methods that see copies of
their globals. Here a class is filled once; again if its home has changed it; and its methods once
more when it comes as part of loaded code, so that they see the locus's globals. After that, a
change at home renews those globals, and the attributes that were set again there.
"""

from __future__ import annotations

import contextlib
import copyreg
import enum
import inspect
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

from cloudpickle import cloudpickle

from dcesh_ray.serialize.kinds import is_plain, is_same
from dcesh_ray.serialize.pointers import is_made_in_python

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
        announce(cls)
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
    return make, args, state, items, pairs, _set_attributes


def _set_attributes(obj: Any, state: Any) -> None:
    attributes, slots = state if type(state) is tuple else (state, {})
    if attributes:
        object.__getattribute__(obj, "__dict__").update(attributes)
    for name, value in slots.items():
        object.__setattr__(obj, name, value)


_MEMBERS = "__dcesh_members__"

#: The new classes whose bases have yet to hear of them.
_unannounced: weakref.WeakSet[type] = weakref.WeakSet()


def improve(cls: type, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """(make, args, state, set_state), from what cloudpickle has for `cls`."""
    make, args, (members, slots), _, _, set_state = reduced
    members = {n: m for n, m in members.items() if not inspect.ismemberdescriptor(m)}
    if isinstance(cls, enum.EnumMeta):
        if not {"name", "value"}.isdisjoint(cls.__members__):
            return make, args, (members, slots), set_state
        own: dict[str, Any] = dict(cls.__members__)
        bare = [(name, m._name_, m._value_, _content_of(m)) for name, m in own.items()]
        members = {name: member for name, member in members.items() if name not in own}
        members[_MEMBERS] = {m._name_: _attributes_of(m) for m in own.values()}
        return _make_enum, (*args[:3], args[4], args[5], bare), (members, slots), _set_state
    namespace = {**args[3], "__qualname__": cls.__qualname__}
    is_typed_dict = type(cls).__name__ == "_TypedDictMeta"
    if is_typed_dict or types.resolve_bases(args[2]) != cls.__bases__:
        # `NamedTuple` and `TypedDict` make another class than the one that was written.
        kind, name, bases = args[:3]
        members["__qualname__"] = cls.__qualname__
        members.pop("__class_getitem__", None)
        made = kind, name, () if is_typed_dict else bases, args[3], args[4]
        return _make_class, made, (members, slots), _set_state
    if "__slots__" in vars(cls):
        namespace["__slots__"] = members.pop("__slots__", vars(cls)["__slots__"])
    if type(cls).__module__ in ("builtins", "abc"):  # another metaclass may make fields of them
        namespace.update((n, m) for n, m in members.items() if is_plain(m) and n[0] != "_")
    return _make_class, (*args[:3], namespace, args[4]), (members, slots), _set_state


def _compiled_base(cls: type) -> Any:
    return next(base for base in cls.__mro__ if not is_made_in_python(base))


def _content_of(member: Any) -> tuple[Any, ...]:
    """What makes the `int` or `str` that a member also is."""
    base = _compiled_base(type(member))
    if hasattr(base, "__getnewargs__"):
        return tuple(base.__getnewargs__(member))
    return () if base is object else tuple(base.__reduce__(member)[1])


def _attributes_of(member: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(member).items() if name != "__objclass__"}


def _known(tracking_id: str) -> Any:
    return cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.get(tracking_id)


@contextlib.contextmanager
def _hooks_muted(bases: tuple[Any, ...]) -> Iterator[bool]:
    """Those of the bases that came by value. Gives whether there was one."""
    tracked = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS
    ancestors = {cls for base in types.resolve_bases(bases) for cls in base.__mro__}
    hooks = {c: vars(c).get("__init_subclass__") for c in ancestors if c in tracked}
    hooks = {cls: hook for cls, hook in hooks.items() if hook is not None}
    for cls in hooks:
        type.__delattr__(cls, "__init_subclass__")
    try:
        yield bool(hooks)
    finally:
        for cls, hook in hooks.items():
            type.__setattr__(cls, "__init_subclass__", hook)


def _make_class(kind: type, name: str, bases: Any, namespace: Any, tracking_id: str) -> Any:
    if (cls := _known(tracking_id)) is None:
        with _hooks_muted(bases) as has_hooks:
            cls = _new_class(kind, name, bases, namespace, tracking_id)
        if has_hooks:
            _unannounced.add(cls)
    return cls


def _new_class(kind: type, name: str, bases: Any, namespace: Any, tracking_id: str) -> Any:
    tracked = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS
    try:
        return cloudpickle._make_skeleton_class(kind, name, bases, namespace, tracking_id, None)
    except Exception:
        if kind not in tracked:
            raise
    # A script's metaclass may need globals that are yet to load. What it did is in the state.
    usual: Any = next(each for each in kind.__mro__ if each not in tracked)
    cls = usual.__new__(kind, name, types.resolve_bases(bases), dict(namespace))
    return cloudpickle._lookup_class_or_track(tracking_id, cls)


def _make_enum(
    bases: Any, name: str, qualified: str, module: str, tracking_id: str, bare: list[Any]
) -> Any:
    if (cls := _known(tracking_id)) is not None:
        return cls
    cls = cloudpickle._make_skeleton_enum(bases, name, qualified, {}, module, tracking_id, None)
    for alias, own_name, value, content in bare:
        if alias == own_name:
            member = _compiled_base(cls).__new__(cls, *content)
            vars(member).update(_name_=own_name, _value_=value, __objclass__=cls)
            with contextlib.suppress(TypeError):  # such a value is looked for among the members
                cls._value2member_map_.setdefault(value, member)
            if not (issubclass(cls, enum.Flag) and (value <= 0 or value & (value - 1))):
                cls._member_names_.append(alias)
        cls._member_map_[alias] = member = cls._member_map_.get(own_name, member)
        type.__setattr__(cls, alias, member)
    return cls


def _set_state(cls: Any, state: tuple[dict[str, Any], Any]) -> None:
    members = dict(state[0])
    for name, attributes in members.pop(_MEMBERS, {}).items():
        vars(cls[name]).update(attributes)
    cloudpickle._class_setstate(cls, (members, state[1]))


def announce(cls: type) -> None:
    """Tell its bases of a class that is whole now, and that came with none of their registries."""
    if cls in _unannounced:
        _unannounced.discard(cls)
        with contextlib.suppress(Exception):  # the keywords of its `class` line are not known
            super(cls, cls).__init_subclass__()  # type: ignore[arg-type]
