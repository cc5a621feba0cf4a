"""Classes that cross by value keep one identity in each process, and are filled with care.

Such a class is first made empty, as a skeleton, and then filled with its members. cloudpickle would
refill it at every arrival, even at home, with methods that see copies of their globals. Here a
class is filled once, and again only if its home has changed it. Its methods are filled once more
when its attributes are lent, so that they see the locus's globals.
"""

from __future__ import annotations

import contextlib
import copyreg
import enum
import functools
import inspect
import sys
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dcesh_ray._cpython import add_enum_member
from dcesh_ray._frames import is_installed
from dcesh_ray.serialize import internals, on_demand
from dcesh_ray.serialize.hints import with_plain_annotations
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.pointers import StandIn, is_made_in_python


class Skeleton(NamedTuple):
    """`make(*args)` makes a class that is empty, and `state` is what to fill it with."""

    make: Callable[..., Any]
    args: tuple[Any, ...]
    state: tuple[dict[str, Any], Any]


#: The ranks of a class: still empty, filled from a value, filled from loaded code, or defined here.
UNFILLED, AS_DATA, AS_CODE, AT_HOME = range(4)

_ranks: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()
_digests: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()


def is_at_home(cls: type) -> bool:
    """Tell whether `cls` was defined in this process. Call this for every class that leaves."""
    return _ranks.setdefault(cls, AT_HOME) == AT_HOME


def fill(cls: type, parts: tuple[Any, int]) -> None:
    """Fill a class that has arrived, unless it has that rank or a higher one."""
    (members, slots), rank = parts
    if (had := _ranks.get(cls, UNFILLED)) < rank:
        if had != UNFILLED:  # Its other attributes may hold what this node has built up.
            members = {name: m for name, m in members.items() if hasattr(type(m), "__get__")}
        _set_state(cls, (members, slots))
        _ranks[cls] = rank


def copied_classes(module: str) -> list[type]:
    """List the classes of `module` that have come to this process by value, the latest last."""
    return [
        cls for cls, rank in list(_ranks.items()) if rank != AT_HOME and cls.__module__ == module
    ]


def fill_from_pickle(cls: type, parts: tuple[Callable[[bytes], object], bytes, bool]) -> None:
    """Load the members of a class that has arrived as data, unless this process has them."""
    load, pickled, is_from_home = parts
    rank = _ranks.get(cls, UNFILLED)
    is_changed = is_from_home and _digests.get(cls) != hash(pickled)
    if rank == UNFILLED or (rank == AS_DATA and is_changed):
        _ranks[cls], _digests[cls] = UNFILLED, hash(pickled)
        load(pickled)


def has_usual_state(cls: type) -> bool:
    hooks = ("__reduce__", "__reduce_ex__")
    is_usual = all(getattr(cls, hook) is getattr(object, hook) for hook in hooks)
    return is_usual and not hasattr(cls, "__setstate__") and cls not in copyreg.dispatch_table


def reduce_wrapper(obj: Any) -> tuple[Any, ...]:
    """Reduce an object that has `__getattr__`, and set its state without asking it for anything.

    Pickle would ask the empty copy for `__setstate__`, and its `__getattr__` would recurse.
    """
    make, args, state, items, pairs = (*object.__reduce_ex__(obj, 5), None, None, None)[:5]
    return make, args, state, items, pairs, _set_attributes


def _set_attributes(obj: Any, state: Any) -> None:
    attributes, slots = state if type(state) is tuple else (state, {})
    if attributes:
        object.__getattribute__(obj, "__dict__").update(attributes)
    for name, value in slots.items():
        object.__setattr__(obj, name, value)


_MEMBERS = "__dcesh_members__"


def skeleton_of(cls: type, parts: internals.ClassParts) -> Skeleton:
    """Say how to make `cls` empty on another node, and how to fill it there.

    cloudpickle's own skeleton loses `__slots__` and what an enum's members hold, and shows a base
    class's `__init_subclass__` a class that has nothing in it yet.
    """
    members, slots = parts.state
    members = {n: m for n, m in members.items() if not inspect.ismemberdescriptor(m)}
    members = with_plain_annotations(cls, members)
    # A pinned base stands for its class, which the receiver could not ask for while it loads this.
    bases = tuple(b.__mro_entries__(())[0] if isinstance(b, StandIn) else b for b in parts.bases)  # type: ignore[attr-defined]
    tracking_id = internals.tracking_id_of(cls)
    if isinstance(cls, enum.EnumMeta):
        if not {"name", "value"}.isdisjoint(cls.__members__):
            return Skeleton(parts.make, parts.args, (members, slots))
        own: dict[str, Any] = dict(cls.__members__)
        bare = [(name, m._name_, m._value_, _content_of(m)) for name, m in own.items()]
        members = {name: member for name, member in members.items() if name not in own}
        members[_MEMBERS] = {m._name_: _attributes_of(m) for m in own.values()}
        names = cls.__name__, cls.__qualname__, cls.__module__
        return Skeleton(_make_enum, (bases, *names, tracking_id, bare), (members, slots))
    namespace = dict(parts.namespace)
    is_typed_dict = type(cls).__name__ == "_TypedDictMeta"
    if is_typed_dict or types.resolve_bases(bases) != cls.__bases__:
        # `NamedTuple` and `TypedDict` make another class than the one that was written.
        members["__qualname__"] = cls.__qualname__
        members.pop("__class_getitem__", None)
        bases = () if is_typed_dict else bases
    else:
        namespace["__qualname__"] = cls.__qualname__
        if "__slots__" in vars(cls):
            namespace["__slots__"] = members.pop("__slots__", vars(cls)["__slots__"])
        if type(cls).__module__ in ("builtins", "abc"):  # another metaclass may make them fields
            namespace.update((n, m) for n, m in members.items() if is_plain(m) and n[0] != "_")
    args = type(cls), cls.__name__, bases, namespace, tracking_id
    return Skeleton(_make_class, args, (members, slots))


def with_place(cls: type, skeleton: Skeleton, place: on_demand.Place) -> Skeleton:
    """Have the receiver ask its library for the class, and use the skeleton only if that fails."""
    wanted = place, on_demand.outline_of(cls), internals.tracking_id_of(cls)
    return Skeleton(_find_or_make, (*wanted, skeleton.make, skeleton.args), skeleton.state)


def _find_or_make(
    place: on_demand.Place, outline: Any, tracking_id: str, make: Callable[..., Any], args: Any
) -> Any:
    if (cls := internals.tracked_class(tracking_id)) is not None:
        return cls
    # In a circle of classes, one that the library would need may still be empty.
    if any(_ranks.get(each, UNFILLED) == UNFILLED for each in place.needs()):
        return make(*args)
    found = None
    with contextlib.suppress(Exception):  # this node may lack the library, or the table's entry
        found = on_demand.class_at(place)
    if isinstance(found, type) and on_demand.outline_of(found) == outline:
        _ranks.setdefault(found, AT_HOME)  # so the copy's members never replace its own
        return internals.track(tracking_id, found)
    cls = make(*args)
    if found is None:
        with contextlib.suppress(Exception):
            on_demand.offer(place, cls)
    return cls


def _compiled_base(cls: type) -> Any:
    return next(base for base in cls.__mro__ if not is_made_in_python(base))


def _content_of(member: Any) -> tuple[Any, ...]:
    """Return the arguments that make the `int` or `str` which an enum's member also is."""
    base = _compiled_base(type(member))
    if hasattr(base, "__getnewargs__"):
        return tuple(base.__getnewargs__(member))
    return () if base is object else tuple(base.__reduce__(member)[1])


def _attributes_of(member: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(member).items() if name != "__objclass__"}


def _is_users(cls: type) -> bool:
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    return internals.is_tracked(cls) or bool(file and not is_installed(file))


@contextlib.contextmanager
def _hooks_muted(bases: tuple[Any, ...]) -> Iterator[None]:
    """Turn off `__init_subclass__` in the user's bases, as its effects are lent."""
    ancestors = {cls for base in types.resolve_bases(bases) for cls in base.__mro__}
    hooks = {c: vars(c).get("__init_subclass__") for c in ancestors if _is_users(c)}
    hooks = {cls: hook for cls, hook in hooks.items() if hook is not None}
    for cls in hooks:
        type.__delattr__(cls, "__init_subclass__")
    try:
        yield
    finally:
        for cls, hook in hooks.items():
            type.__setattr__(cls, "__init_subclass__", hook)


def _make_class(kind: type, name: str, bases: Any, namespace: Any, tracking_id: str) -> Any:
    if (cls := internals.tracked_class(tracking_id)) is None:
        with _hooks_muted(bases):
            cls = _new_class(kind, name, bases, namespace, tracking_id)
    return cls


def _new_class(kind: type, name: str, bases: Any, namespace: Any, tracking_id: str) -> Any:
    if not _is_users(kind):
        return internals.make_skeleton(kind, name, bases, namespace, tracking_id)
    # The user's metaclass has run once, and its work is in the state and in what is lent.
    usual: Any = next(each for each in kind.__mro__ if not _is_users(each))
    cls = usual.__new__(kind, name, types.resolve_bases(bases), dict(namespace))
    return internals.track(tracking_id, cls)


def _make_enum(
    bases: Any, name: str, qualified: str, module: str, tracking_id: str, bare: list[Any]
) -> Any:
    if (cls := internals.tracked_class(tracking_id)) is not None:
        return cls
    cls = internals.make_empty_enum(bases, name, qualified, module, tracking_id)
    for alias, own_name, value, content in bare:
        make = functools.partial(_compiled_base(cls).__new__, cls, *content)
        add_enum_member(cls, alias, own_name, value, make)
    return cls


def _set_state(cls: Any, state: tuple[dict[str, Any], Any]) -> None:
    members = dict(state[0])
    for name, attributes in members.pop(_MEMBERS, {}).items():
        vars(cls[name]).update(attributes)
    internals.fill_skeleton(cls, (members, state[1]))
