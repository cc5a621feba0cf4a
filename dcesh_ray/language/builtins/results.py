"""Values as text: the language's own notation, and JSON. Neither recurses."""

from __future__ import annotations

import dataclasses
import decimal
import functools
import inspect
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from dcesh_ray import handles
from dcesh_ray.handles import RemoteCallable
from dcesh_ray.language.builtins.cells import is_cell
from dcesh_ray.language.builtins.data import Constructed
from dcesh_ray.serialize.kinds import travels


class _Text(str):
    """Punctuation, as opposed to a string that is a value."""


class _Nest(NamedTuple):
    opener: str
    inside: Iterable[object]
    closer: str


_COMMA, _COLON = _Text(", "), _Text(": ")


def show(value: object) -> str:
    """`value` as a program would write it. What the language cannot write is Python's repr."""
    return "".join(_pieces(value, _shown, "..."))


def to_json(value: object) -> str:
    """`value` as strict JSON. What JSON cannot hold is a string."""
    return "".join(_pieces(value, _as_json, '"..."'))


def as_text(value: object) -> str:
    return value if isinstance(value, str) else show(value)


def glimpse(value: object, width: int = 80) -> str:
    """The start of `show(value)`, for a message."""
    text = ""
    for piece in _pieces(value, _shown, "..."):
        text += piece
        if len(text) > width:
            return f"{text[:width]}..."
    return text


def _pieces(value: object, form: Callable[[Any], str | _Nest], cycle: str) -> Iterator[str]:
    unfinished: list[tuple[object, Iterator[object], str]] = [(None, iter([value]), "")]
    enclosing: set[int] = set()
    while unfinished:
        for item in unfinished[-1][1]:
            if type(item) is _Text:
                yield item
            elif id(item) in enclosing:
                yield cycle
            elif isinstance(text := form(item), str):
                yield text
            else:
                yield text.opener
                enclosing.add(id(item))
                unfinished.append((item, iter(text.inside), text.closer))
                break
        else:
            item, _, closer = unfinished.pop()
            enclosing.discard(id(item))
            yield closer


def _separated(items: Iterable[object]) -> Iterator[object]:
    for index, item in enumerate(items):
        if index:
            yield _COMMA
        yield item


def _entries(pairs: Iterable[tuple[object, object]]) -> Iterator[object]:
    for index, (key, item) in enumerate(pairs):
        if index:
            yield _COMMA
        yield from (key, _COLON, item)


def _shown(value: Any) -> str | _Nest:
    if value is None:
        return "()"
    if isinstance(value, handles.RefBase) and not is_cell(value):
        return repr(value)
    if isinstance(value, bool | int | float | str):
        return _scalar(value)
    if isinstance(value, Constructed):
        name, arity = value.key
        return _Nest(f"{name}(", _separated(value), ")") if arity else name
    if isinstance(value, tuple):
        return _Nest("(", _separated(value), ",)" if len(value) == 1 else ")")
    if isinstance(value, list):
        return _Nest("[", _separated(value), "]")
    if isinstance(value, dict):
        return _Nest("{", _entries(value.items()), "}")
    if resident := _resident(value):
        return "<{} at {}>".format(*resident)
    if _is_array(value) and getattr(value, "ndim", None) == 0:
        return _Nest("", [value.tolist()], "")
    return repr(value)


def _as_json(value: Any) -> str | _Nest:
    if value is None:
        return "null"
    if isinstance(value, handles.RefBase) and not is_cell(value):
        return _scalar(repr(value))
    if isinstance(value, float) and not math.isfinite(value):
        return f'"{json.dumps(value)}"'
    if isinstance(value, bool | int | float | str):
        return _scalar(value)
    if isinstance(value, Constructed):
        return _Nest(f"{{{_scalar(value.key[0])}: [", _separated(value), "]}")
    if isinstance(value, tuple | list | set | frozenset):
        return _Nest("[", _separated(value), "]")
    if isinstance(value, Mapping):
        return _Nest("{", _entries((as_text(key), item) for key, item in value.items()), "}")
    if resident := _resident(value):
        return "{{{}: {}}}".format(*map(_scalar, resident))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return _Nest("{", _entries((name, getattr(value, name)) for name in names), "}")
    if _is_array(value):
        return _Nest("", [value.tolist()], "")
    return _scalar(repr(value))


def _is_array(value: object) -> bool:
    # NumPy's long double gives itself back from `tolist`.
    return hasattr(type(value), "tolist") and "longdouble" not in type(value).__name__


def _resident(value: Any) -> tuple[str, str] | None:
    """For what lives on one node, or on any: what it is, and where."""
    if inspect.isroutine(value) or isinstance(value, functools.partial | RemoteCallable):
        is_anywhere = inspect.isfunction(value) and travels(value)
        return "function", "any" if is_anywhere else handles.locus_of(value)
    return ("cell", handles.locus_of(value)) if is_cell(value) else None


def _scalar(value: bool | int | float | str) -> str:
    if isinstance(value, str):
        # A lone surrogate cannot be printed, but its escape can.
        return json.dumps(value, ensure_ascii=False).encode(errors="backslashreplace").decode()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return float.__repr__(value)
    return int.__repr__(value) if value.bit_length() < 2_000 else _digits(value)


def _digits(number: int) -> str:
    """Python's own conversion is quadratic, and so refuses more than 4,300 digits."""
    exact = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX)
    power_of_two = functools.cache(functools.partial(exact.power, 2))

    def convert(part: int, bits: int) -> decimal.Decimal:
        if bits <= 2_000:
            return decimal.Decimal(part)
        half = bits // 2
        high, low = convert(part >> half, bits - half), convert(part & ((1 << half) - 1), half)
        return exact.fma(high, power_of_two(half), low)

    return format(convert(number, number.bit_length()), "f")
