"""Messages as bytes. A *row* is a message as the number of its kind, and a bare tuple."""

from __future__ import annotations

import io
import marshal
import pickle
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

from dcesh_ray.node.messages import KINDS, Call, Item, Ret, Undeliverable

NUMBERS = {kind: number for number, kind in enumerate(KINDS)}


def encode(rows: list[Any]) -> bytes:
    """Marshal the rows if they hold only built-in values, as that is quicker, or else pickle."""
    try:
        return marshal.dumps(rows)
    except ValueError:
        pass
    try:
        return _pickled(rows)
    except Exception:
        return _pickled([_sendable(*row) for row in rows])


#: The function that gives back the rows, by the first byte of what `encode` has returned.
DECODERS: list[Callable[[bytes], Any]] = [marshal.loads] * 256
DECODERS[pickle.PROTO[0]] = pickle.loads


class _RowPickler(pickle.Pickler):
    """Names only our own classes and Python's, so that every node can load every batch."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, str):  # A name or a message may be a `StrEnum` of the user's.
            return str, (str.__str__(obj),)
        named = obj if isinstance(obj, type | FunctionType) else type(obj)
        package = named.__module__.partition(".")[0]
        if package != "dcesh_ray" and package not in sys.stdlib_module_names:
            raise TypeError(f"a message's header cannot hold a {named.__qualname__}")
        return NotImplemented


def _pickled(rows: list[Any]) -> bytes:
    _RowPickler(file := io.BytesIO(), 5).dump(rows)
    return file.getvalue()


def _sendable(number: int, fields: Any) -> tuple[int, Any]:
    """Return that row, or else one that fails its call and no other."""
    try:
        _pickled([fields])
    except Exception as error:
        stand_in = undeliverable(number, fields, f"packed: {error!r}")
        # Its pointers have been counted as given, so the receiver must take them and let go.
        sealed = [None, 0, *fields[-1][2:]] if type(fields[-1]) is list else None
        return NUMBERS[Undeliverable], (*stand_in[:-1], sealed)
    return number, fields


def undeliverable(number: int, fields: Any, why: str) -> Undeliverable:
    kind = KINDS[number]
    if not issubclass(kind, Call | Ret | Item):  # No call could be told, so the node must end.
        raise RuntimeError(f"a {kind.__name__} message could not be {why}")
    return Undeliverable(fields[0], issubclass(kind, Call), f"a message could not be {why}", None)
