"""The class of each ref, which has the special methods that its object's class has."""

from __future__ import annotations

import functools
from collections import abc
from collections.abc import Callable
from typing import Any

from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.handles.refs import LocalRef, Ref, RefBase
from dcesh_ray.serialize import protocols
from dcesh_ray.serialize.pointers import ClassName, Shape, known_class


def make_ref(base: type, shape: Shape, *args: Any) -> Any:
    """An instance of `base` with the special methods of that shape."""
    special = tuple(n for n in shape.methods if n[0] == "_" or n in _SEEN_BY_ABCS)
    real = shape.lineage[0] if shape.lineage and not shape.is_homebound else None
    made: Any = object.__new__(_class_with(base, shape.type_name, special, shape.pattern, real))
    made.__init__(*args)
    return made


#: Python looks protocols up on the type, and `collections.abc` looks there for these too.
_SEEN_BY_ABCS = ("send", "throw", "close", *protocols.AWAITED_OF_GENERATORS)


@functools.lru_cache(maxsize=1024)
def _class_with(
    base: type, type_name: str, methods: tuple[str, ...], pattern: str, real: ClassName | None
) -> type:
    members: dict[str, Any] = {
        "__slots__": (),
        "__new__": staticmethod(functools.partial(_construct, real)),
    }
    for name in methods:
        if name in (*protocols.PLAIN, *protocols.AWAITED, *_SEEN_BY_ABCS):
            members[name] = property(functools.partial(_bind, name))
        elif name not in vars(RefBase) and name not in protocols.OWN:
            members[name] = _operator(name)
    # `[1] + r` must work as `[1] + [2]` does, though a list has no `__radd__`.
    for name, (_, reflected) in protocols.ARITHMETIC.items():
        if name in methods:
            members[reflected] = _operator(reflected)
    # NumPy would otherwise read a sequence item by item.
    if "__array__" in methods or {"__len__", "__getitem__"} <= set(methods):
        members["__array__"] = _as_array
    # Compiled code that needs the real thing puts this name in its error.
    made = type(f"ref to {type_name} (dc.fetch gives a copy)", (base,), members)
    if pattern:  # `match` goes by a flag of the real class, which this sets
        getattr(abc, pattern).register(made)
    return made


@hiding_our_frames
def _construct(real: ClassName | None, cls: type, /, *args: Any, **kwargs: Any) -> Any:
    """Libraries rebuild a container that they walk as `type(it)(items)`."""
    if real is None or (known := known_class(real)) is None:
        raise TypeError(f"type(...) of a {cls.__name__} makes no new object: name its class")
    return known(*args, **kwargs)


def _bind(name: str, face: RefBase) -> Callable[..., Any]:
    return face._method(name)


def _operator(name: str) -> Callable[..., Any]:
    return hiding_our_frames(lambda face, *others: face._apply(name, *others))


@hiding_our_frames
def _as_array(face: RefBase, dtype: Any = None, copy: bool | None = None) -> Any:
    if copy is False and isinstance(face, Ref):
        raise ValueError(f"{face!r} is on another node, so its array can only be a copy")
    array = face._apply("__array__", dtype)
    return array.copy() if copy and isinstance(face, LocalRef) else array
