"""The modes that go with a call, such as `no_grad`. They hold while its function runs.

Only the settings that the caller has changed cross, so the callee keeps what earlier calls of the
chain have left. Once a setting has crossed, the calls under it pass it on even at its default,
as a callback may come back to a thread that still has the changed value.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

from dcesh_ray.integrations import PassedMode, loaded_integrations

#: The settings of each library, as built-in values. None stands for a setting's default.
PassedModes = dict[str, dict[str, Any]]


class _Given(NamedTuple):
    modes: PassedModes
    #: The values that those settings had on this node before the call.
    own: PassedModes


_given: ContextVar[_Given | None] = ContextVar("dcesh_modes", default=None)


def modes_to_pass() -> PassedModes | None:
    # A node that lacks a library still passes its settings on.
    found = dict(given.modes) if (given := _given.get()) else {}
    for library, mode in loaded_integrations().passed_modes.items():
        if (now := mode.read()) or library in found:
            found[library] = dict.fromkeys(found.get(library, ())) | now
    return found or None


class under:
    """Sets these modes for a block. What the block itself sets and leaves outlasts it."""

    def __init__(self, modes: PassedModes | None) -> None:
        self._modes = modes or {}
        self._exits = ExitStack()

    def __enter__(self) -> None:
        own: PassedModes = {}
        with ExitStack() as exits:
            for library, settings in self._modes.items():
                if (mode := _mode_of(library)) is not None:
                    before = mode.read()
                    own[library] = {name: before.get(name) for name in settings}
                    if own[library] != settings:
                        wanted = _with(before, settings)
                        exits.callback(_leave, mode, mode.write(wanted), before, wanted)
            if self._modes:
                exits.callback(_given.reset, _given.set(_Given(self._modes, own)))
            self._exits = exits.pop_all()

    def __exit__(self, *_: object) -> None:
        self._exits.close()


def without_passed_modes() -> under:
    """Lift the caller's modes for a block whose work serves every caller."""
    return under(given.own if (given := _given.get()) else None)


def _leave(
    mode: PassedMode, undo: Callable[[], object], before: dict[str, Any], wanted: dict[str, Any]
) -> None:
    after = mode.read()
    undo()
    if after != wanted:
        names = (n for n in after.keys() | wanted.keys() if after.get(n) != wanted.get(n))
        mode.write(_with(before, {name: after.get(name) for name in names}))


def _with(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in (settings | changes).items() if value is not None}


def _mode_of(library: str) -> PassedMode | None:
    if library not in loaded_integrations().passed_modes:
        # The function may be about to import it, and must then find the modes set.
        with suppress(ImportError):
            importlib.import_module(library)
    return loaded_integrations().passed_modes.get(library)
