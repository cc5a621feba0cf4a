"""Making the empty class that a class which crosses by value is filled into.

cloudpickle's loses `__slots__` and what an enum's members hold, and shows a base class's
`__init_subclass__` a class that has nothing in it yet.
"""

from __future__ import annotations

import contextlib
import enum
import inspect
import types
import weakref
from collections.abc import Iterator
from typing import Any

from cloudpickle import cloudpickle

from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.shapes import is_made_in_python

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
