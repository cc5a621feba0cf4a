"""Warnings for changes to a pinned class, which its locus loads only once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

from dcesh_ray._errors import LostChangeWarning
from dcesh_ray._frames import warn_at_call_site
from dcesh_ray.checks.staleness import Outline
from dcesh_ray.serialize.kinds import is_same
from dcesh_ray.shipping.patching import parts_of
from dcesh_ray.shipping.uses import content


class ClassWatch:
    def __init__(self, cls: type) -> None:
        self._cls = cls
        self._has_left = False
        self._outline: Outline | None = None
        #: The variables that its methods capture, with their names and the values that left.
        self._captured: list[tuple[str, CellType, Any]] = []

    def note_leaving(self) -> None:
        had_left, self._has_left = self._has_left, True
        if not had_left:
            with suppress(Exception):  # another thread may be changing it
                self._outline = Outline(self._cls.__mro__, ["__main__"])
                self._captured = list(_captured_by(self._cls))

    def start_again(self) -> None:
        """For a change that does cross."""
        self._has_left, self._outline = False, None

    def warn_if_changed(self) -> None:
        for name, cell, value in self._captured:
            if not is_same(content(cell), value):
                self._captured = []
                self._warn(f"the captured variable `{name}`", "Pass it as an argument")
                break
        if self._outline is not None and self._outline.has_changed():
            self._outline = None
            self._warn(
                "an attribute", "Change it in a class method, which runs there, or on an instance"
            )

    def _warn(self, what: str, remedy: str) -> None:
        warn_at_call_site(
            f"{what} of the pinned class `{self._cls.__name__}` was changed here, but its locus "
            f"keeps the one that it has. {remedy}",
            LostChangeWarning,
        )


def _captured_by(cls: type) -> Iterator[tuple[str, CellType, Any]]:
    members = list(vars(cls).values())
    for member in members:
        members += [part for part in parts_of(member).values() if part is not None]
        if type(member) is FunctionType:
            code = member.__code__
            if code.co_qualname.startswith(f"{cls.__qualname__}."):
                for name, cell in zip(code.co_freevars, member.__closure__ or (), strict=True):
                    yield name, cell, content(cell)
