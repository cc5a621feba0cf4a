"""The special methods that a ref offers, if the class of its object has them."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

Binary = Callable[..., Any]


def _dunders(names: str) -> tuple[str, ...]:
    return tuple(f"__{name}__" for name in names.split())


_ARITHMETIC = _dunders("add sub mul matmul truediv floordiv mod lshift rshift and xor or")

#: For each operator: the function that applies it, and the name of its reflected form.
ARITHMETIC: dict[str, tuple[Binary, str]] = {
    **{name: (getattr(operator, name), f"__r{name[2:]}") for name in _ARITHMETIC},
    "__pow__": (pow, "__rpow__"),
    "__divmod__": (divmod, "__rdivmod__"),
}
IN_PLACE: dict[str, Binary] = {
    f"__i{name[2:]}": getattr(operator, f"__i{name[2:]}") for name in (*_ARITHMETIC, "__pow__")
}
COMPARISONS: dict[str, Binary] = {
    name: getattr(operator, name) for name in _dunders("eq ne lt le gt ge")
}
REFLECTED = {reflected: name for name, (_, reflected) in ARITHMETIC.items()}

#: These special methods are called like any other method.
PLAIN = _dunders(
    "call bool len iter next reversed contains getitem setitem delitem enter exit aiter "
    "neg pos abs invert index int float complex round trunc floor ceil bytes fspath"
)
#: These give something to await, whether or not they are an `async def`.
AWAITED = _dunders("anext aenter aexit")
AWAITED_OF_GENERATORS = ("asend", "athrow", "aclose")
#: A ref has its own code for these, to answer when its node is gone or to adjust the result.
OWN = _dunders("str repr format hash array")

_ALL = frozenset({*ARITHMETIC, *IN_PLACE, *COMPARISONS, *REFLECTED, *PLAIN, *AWAITED, *OWN})

ENTERING = _dunders("enter aenter")
EXITING = _dunders("exit aexit")
#: On an `INNER` or `LIVE` ref, the items that these methods give are refs too.
GIVING_ITEMS = _dunders("getitem next anext")
#: These fill the start of the buffer that they are given, and return how many bytes that was.
FILLING = ("readinto", "readinto1", "recv_into")


def is_public(name: object) -> bool:
    """Tell whether a ref may reach the attribute `name` of its object."""
    return type(name) is str and (name in _ALL or not name.startswith("_"))
