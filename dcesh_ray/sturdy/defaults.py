"""Gives a loaded object the default of each field that its class has gained since the save.

Pickle calls no constructor, and only a constructor would apply a factory or the default of a slot.
"""

from __future__ import annotations

import dataclasses
import sys
from types import MemberDescriptorType
from typing import Any


def has_fields(cls: type) -> bool:
    return _is_model(cls) or dataclasses.is_dataclass(cls) or hasattr(cls, "__attrs_attrs__")


def add_defaults(obj: Any) -> None:
    cls = type(obj)
    if _is_model(cls):
        _add_to_model(obj)
    elif dataclasses.is_dataclass(cls):
        _add_to_dataclass(obj)
    elif hasattr(cls, "__attrs_attrs__"):
        _add_to_attrs(obj)


def _is_model(cls: type) -> bool:
    return hasattr(cls, "__pydantic_fields_set__")


def _lacks(obj: Any, name: str) -> bool:
    """Tell whether a field has no value, without running any of the class's own code."""
    member = getattr(type(obj), name, None)
    if type(member) is MemberDescriptorType:
        try:
            member.__get__(obj)
        except AttributeError:
            return True
        return False
    return not hasattr(type(member), "__set__") and name not in vars(obj)


def _add_to_dataclass(obj: Any) -> None:
    described = getattr(type(obj), "__pydantic_fields__", {})
    for field in dataclasses.fields(obj):
        if not _lacks(obj, field.name):
            continue
        if field.name in described:  # It is a dataclass of pydantic's.
            if not described[field.name].is_required():
                others = {name: getattr(obj, name) for name in described if not _lacks(obj, name)}
                object.__setattr__(obj, field.name, _default_of(described[field.name], others))
        elif field.default_factory is not dataclasses.MISSING:
            object.__setattr__(obj, field.name, field.default_factory())
        elif field.default is not dataclasses.MISSING:
            object.__setattr__(obj, field.name, field.default)


def _add_to_attrs(obj: Any) -> None:
    attr = sys.modules["attr"]
    for field in attr.fields(type(obj)):
        if (value := field.default) is attr.NOTHING or not _lacks(obj, field.name):
            continue
        if isinstance(value, attr.Factory):
            value = value.factory(obj) if value.takes_self else value.factory()
        if hasattr(converter := field.converter, "takes_field"):
            more = [obj] * converter.takes_self + [field] * converter.takes_field
            value = converter.converter(value, *more)
        elif converter is not None:
            value = converter(value)
        object.__setattr__(obj, field.name, value)


def _add_to_model(model: Any) -> None:
    cls, values = type(model), vars(model)
    for name, field in cls.model_fields.items():
        if name not in values and not field.is_required():
            values[name] = _default_of(field, values)
    if cls.__private_attributes__:
        private = getattr(model, "__pydantic_private__", None) or {}
        undefined = sys.modules["pydantic_core"].PydanticUndefined
        for name, field in cls.__private_attributes__.items():
            if name not in private and (field.default_factory or field.default is not undefined):
                private[name] = _default_of(field, values | private)
        object.__setattr__(model, "__pydantic_private__", private)


def _default_of(field: Any, others: dict[str, Any]) -> Any:
    """Return the default of a pydantic field, whose factory may want the values of the others."""
    if field.default_factory is None:
        return field.get_default()
    if getattr(field, "default_factory_takes_validated_data", False):
        return field.default_factory(others)
    return field.default_factory()
