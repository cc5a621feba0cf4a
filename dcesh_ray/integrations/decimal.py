"""`decimal` keeps its context in a context variable, and code changes that context in place."""

from __future__ import annotations

import contextvars
import decimal
from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray.integrations import Integration

_USUAL: dict[str, Any] = {
    "prec": 28,
    "rounding": decimal.ROUND_HALF_EVEN,
    "Emin": -999_999,
    "Emax": 999_999,
    "capitals": 1,
    "clamp": 0,
    "traps": ("DivisionByZero", "InvalidOperation", "Overflow"),
}


def _settings_of(context: decimal.Context) -> dict[str, Any]:
    settings = {name: getattr(context, name) for name in _USUAL}
    settings["traps"] = tuple(sorted(s.__name__ for s, is_on in context.traps.items() if is_on))
    return {name: value for name, value in settings.items() if value != _USUAL[name]}


class _Arithmetic:
    def __init__(self) -> None:
        # `getcontext` would set the variable, which counts as a change. So it is read directly.
        (fresh := contextvars.Context()).run(decimal.getcontext)
        (self._variable,) = fresh

    def read(self) -> dict[str, Any]:
        context = self._variable.get(None)
        return {} if context is None else _settings_of(context)

    def write(self, settings: dict[str, Any]) -> Callable[[], object]:
        whole = _USUAL | settings
        whole["traps"] = [getattr(decimal, name) for name in whole["traps"]]
        return partial(self._variable.reset, self._variable.set(decimal.Context(**whole)))


INTEGRATION = Integration(context_values={decimal.Context: (*_USUAL,)}, passed_mode=_Arithmetic())
