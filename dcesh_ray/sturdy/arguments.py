"""Tells whether a durable object is opened with the plain arguments that made it.

An argument may be a secret, so only a salted digest of each is saved.
"""

from __future__ import annotations

import dataclasses
import datetime
import enum
import hashlib
import inspect
import json
import numbers
import os
from collections.abc import Mapping
from decimal import Decimal
from pathlib import PurePath
from typing import Any
from uuid import UUID

from dcesh_ray._errors import DceshError
from dcesh_ray.serialize.payloads import Args, Kwargs

#: The keyword under which a description travels with the arguments. No parameter has this name.
KEYWORD = ".arguments"
_KNOWN_BY_TEXT = (PurePath, Decimal, UUID, range, datetime.date, datetime.time, datetime.timedelta)


def describe(make: Any, args: Args, kwargs: Kwargs) -> str:
    """Return, as JSON, each parameter's digest and whether the caller gave it.

    An argument that is not plain has no digest.
    """
    try:
        bound = inspect.signature(make).bind(*args, **kwargs)
    except (TypeError, ValueError):  # A built-in class may have no signature.
        values = {f"argument {n}": value for n, value in enumerate(args, 1)} | dict(kwargs)
        given = set(values)
    else:
        given = set(bound.arguments)
        bound.apply_defaults()
        values = bound.arguments
    return json.dumps({name: (_digest(value), name in given) for name, value in values.items()})


def _digest(value: Any) -> str | None:
    try:
        form = _form(value)
    except RecursionError:
        return None
    return None if form is ... else hashlib.sha256(ascii(form).encode()).hexdigest()


def _form(value: Any) -> Any:
    """Return what has the same `ascii` for equal values in any process, or `...` if not plain."""
    kind = type(value)
    if value is None:
        return None
    if issubclass(kind, enum.Enum):
        return "enum", value.name
    if issubclass(kind, str):
        return str.__str__(value)
    if issubclass(kind, bytes | bytearray):
        return "bytes", hashlib.sha256(value).hexdigest()
    if issubclass(kind, numbers.Integral):
        return "number", hex(int(value))
    if issubclass(kind, numbers.Real):
        return _form(int(value)) if float(value).is_integer() else float(value)
    if issubclass(kind, numbers.Complex):
        return complex(value)
    if issubclass(kind, _KNOWN_BY_TEXT):
        return str(value)
    if issubclass(kind, list | tuple):
        return list(map(_form, value))
    if issubclass(kind, set | frozenset):
        return "set", sorted(ascii(_form(each)) for each in value)
    if issubclass(kind, dict):
        return "dict", sorted(ascii(_form(item)) for item in value.items())
    if dataclasses.is_dataclass(kind):
        compared = [field.name for field in dataclasses.fields(kind) if field.compare]
        return _form({name: getattr(value, name, None) for name in compared})
    return ...


def seal(description: str, salt: str | None = None) -> dict[str, Any]:
    """Return the form of a description that a record holds."""
    salt = salt or os.urandom(8).hex()
    parameters = {
        name: (digest and hashlib.sha256(f"{salt}{digest}".encode()).hexdigest()[:16], is_given)
        for name, (digest, is_given) in json.loads(description).items()
    }
    return {"salt": salt, "parameters": parameters}


def check(name: str, sealed: Mapping[str, Any] | None, description: str) -> None:
    """Raise if a plain argument, given then or now, differs from the one that made the object."""
    if sealed is None:
        return
    old, new = sealed["parameters"], seal(description, sealed["salt"])["parameters"]
    absent = "absent", False
    for parameter in {**new, **old}:
        (then, was_given), (now, is_given) = old.get(parameter, absent), new.get(parameter, absent)
        if (was_given or is_given) and then and now and then != now:
            raise DceshError(
                f"`{name}` was made with other arguments: `{parameter}` differs. Give no arguments "
                f"to open it as it is, choose another name, or delete it with "
                f"`del net.saved[{name!r}]`"
            )
