"""Noticing that a call has changed its copy of an argument, which its caller will not see."""

from __future__ import annotations

import gc
import inspect
from collections import Counter
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any

from dcesh_ray.checks.watch import NO_COPIES, Watch
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.walk import REFERENTS, SKIP, Budget, Way, walk

#: No more than this many values are looked at in one argument, and in a result.
_MOST_IN_ARGUMENT, _MOST_IN_RESULT = 4000, 20_000
_FIRST_CALLS = 5
_MOST_FUNCTIONS = 10_000


class Arguments:
    """One call's arguments, as they arrived."""

    def __init__(self, function: Any, args: Args, kwargs: Kwargs, parcel: Parcel) -> None:
        originals = set(map(id, parcel.objects))  # These came home as pointers.

        def is_a_copy(obj: Any) -> bool:
            return id(obj) not in originals and not issubclass(type(obj), type)

        self.function, self._count = function, len(args)
        self._watches = [
            (place, value, Watch(value, _MOST_IN_ARGUMENT, is_a_copy))
            for place, value in (*enumerate(args), *kwargs.items())
            if not is_plain(value)
        ]

    def lost(self, result: Any) -> tuple[str, ...]:
        """Name the parameters that have changes which `result` does not take back."""
        places = [place for place, value, watch in self._watches if _is_lost(value, watch, result)]
        names = _parameter_names(self.function, self._count) if places else []
        return tuple(names[place] if isinstance(place, int) else str(place) for place in places)


class FirstCalls:
    """Checks the first few calls of each function, and reports each function once."""

    def __init__(self) -> None:
        self._calls: Counter[object] = Counter()

    def start(
        self, code: object, function: Any, args: Args, kwargs: Kwargs, parcel: Parcel
    ) -> Arguments | None:
        """Remember a call's arguments, if the call is one to check."""
        key = _key(code, function)
        if self._calls[key] >= _FIRST_CALLS:
            return None
        if len(self._calls) > _MOST_FUNCTIONS:
            self._calls.clear()
        self._calls[key] += 1
        is_python = "__dcesh__" not in getattr(function, "__globals__", ())
        try:
            return Arguments(function, args, kwargs, parcel) if is_python else None
        except Exception:  # An odd object is no reason for a call to fail.
            return None

    def finish(self, code: object, arguments: Arguments, result: Any) -> tuple[str, ...]:
        """Name the parameters whose changes are lost, unless the function has been reported."""
        try:
            lost = arguments.lost(result)
        except Exception:
            return ()
        key = _key(code, arguments.function)
        if lost and self._calls[key] <= _FIRST_CALLS:
            self._calls[key] = _FIRST_CALLS + 1
            return lost
        return ()


def _key(code: object, function: Any) -> object:
    """Return one key for all the objects and closures that share their code."""
    inner = function.__func__ if type(function) is MethodType else function
    is_pointer = type(code) is not tuple and type(inner) is FunctionType
    return (inner.__code__, inner.__code__.co_filename) if is_pointer else code


def _is_lost(argument: Any, watch: Watch, result: Any) -> bool:
    if not (changed := list(watch.changed_objects())):
        return False
    budget = Budget(_MOST_IN_RESULT)
    returned = walk([result], _way_into_result, budget)
    if budget.is_spent or id(argument) in returned:
        return False
    return any(id(obj) not in returned for obj in changed)


def _way_into_result(kind: type) -> Way:
    if issubclass(kind, NO_COPIES):
        return SKIP
    if kind is FunctionType:
        return lambda function: function.__closure__ or ()
    if kind in loaded_integrations().fingerprints:
        # A view holds its array out of the collector's sight.
        return lambda data: [*gc.get_referents(data), getattr(data, "base", None)]
    return REFERENTS


def _parameter_names(function: Any, count: int) -> list[str]:
    """Name the first `count` positional arguments of `function`."""
    names = list(getattr(function, "__dcesh_captured__", ()))
    with suppress(TypeError, ValueError):
        inner = getattr(function, "__dcesh_inner__", function)
        for parameter in inspect.signature(inner).parameters.values():
            if parameter.kind is parameter.VAR_POSITIONAL:
                names += [f"{parameter.name}[{index}]" for index in range(count)]
            elif parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
                names.append(parameter.name)
    return [*names, *(f"args[{index}]" for index in range(len(names), count))]
