"""Recursion that does not use Python's stack, whose limit belongs to the user's process."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, TypeVar

T = TypeVar("T")

Recursive = Generator[Any, Any, T]
"""A generator that writes `result = yield f(x)` where a function would write `result = f(x)`."""


def trampoline(call: Recursive[T]) -> T:
    """Run `call` to its result. An exception ends the whole run: callers cannot catch it."""
    waiting: list[Recursive[Any]] = [call]
    result: Any = None
    while waiting:
        try:
            waiting.append(waiting[-1].send(result))
            result = None
        except StopIteration as returned:
            waiting.pop()
            result = returned.value
    return result  # type: ignore[no-any-return]
