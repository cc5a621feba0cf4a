"""Tells whether pickle's compiled unpickler, which is quicker, loads a state as `loading` would.

A large save has a *manifest*: the classes in its state, each with its *form*. If every class still
has that form, then no field is new, and none of the hooks of `InstanceLoader` has anything to do.
"""

from __future__ import annotations

import dataclasses
from collections import Counter, OrderedDict, defaultdict, deque
from enum import Enum
from pathlib import PosixPath, WindowsPath
from types import FunctionType
from uuid import UUID

from dcesh_ray._cpython import IMMUTABLE_FLAG, slot_names
from dcesh_ray.sturdy.defaults import has_fields
from dcesh_ray.sturdy.loading import called_base, is_positional, owner_of

#: The hooks that these modules give a class save and restore all of its fields.
_FAITHFUL_MODULES = ("pydantic.main", "attr._make")
_COLLECTIONS = (dict, list, deque, OrderedDict, defaultdict, Counter)
_STATE_HOOKS = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")


def form_of(cls: type) -> str | None:
    """Describe all of a class that loading depends on. Return None if it needs our hooks."""
    if called_base(cls) is not None:
        return None
    if cls.__flags__ & IMMUTABLE_FLAG or cls in _COLLECTIONS or _is_simple(cls):
        return ""
    if issubclass(cls, _COLLECTIONS) or _has_own_new(cls) or is_positional(cls):
        return None
    hooks = [name for name in _STATE_HOOKS if _is_in_python(cls, name)]
    slots, fields = slot_names(cls), _field_names(cls)
    if has_fields(cls) and _has_own_hooks(cls):
        return None  # A hook may leave a field to its default.
    if owner_of(cls, "__setstate__") is None:
        # Pickle looks `__setstate__` up on the empty instance, and fills slots with `setattr`.
        if owner_of(cls, "__getattr__") or _is_in_python(cls, "__getattribute__"):
            return None
        if slots and (hooks or owner_of(cls, "__setattr__") is not object):
            return None
    return repr((hooks, sorted(slots), fields))


def _is_simple(cls: type) -> bool:
    """Tell whether each instance is whole before anything can refer to it, whatever its hooks."""
    return issubclass(cls, Enum) or cls in (PosixPath, WindowsPath, UUID)


def _is_in_python(cls: type, name: str) -> bool:
    return type(getattr(cls, name, None)) is FunctionType


def _has_own_hooks(cls: type) -> bool:
    hooks = (getattr(cls, name) for name in _STATE_HOOKS if _is_in_python(cls, name))
    return any(hook.__module__ not in _FAITHFUL_MODULES for hook in hooks)


def _has_own_new(cls: type) -> bool:
    """Tell whether `__new__` is in Python, and is not the one that `namedtuple` makes."""
    return _is_in_python(cls, "__new__") and "_fields" not in vars(owner_of(cls, "__new__"))


def _field_names(cls: type) -> list[str]:
    if hasattr(cls, "__pydantic_fields_set__"):
        return [*cls.model_fields, *cls.__private_attributes__]  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return [field.name for field in getattr(cls, "__attrs_attrs__", ())]


def may_be_tried(classes: list[type]) -> bool:
    """Tell whether no key can be hashed before it is whole, or else a second load does no harm."""
    classes = [cls for cls in classes if not _is_simple(cls)]
    if not any(_is_in_python(cls, "__hash__") for cls in classes):
        return True
    return not any(_has_own_hooks(cls) or hasattr(cls, "__del__") for cls in classes)
