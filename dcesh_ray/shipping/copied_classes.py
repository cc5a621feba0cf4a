"""On a named network's locus: the classes that have come by value, by their tracking ids.

A copy's bases and methods belong to one version of their packages. A driver that reloads a module
keeps its classes, so one class may need a copy for each version.
"""

from __future__ import annotations

import weakref
from typing import Any

from dcesh_ray.serialize import internals
from dcesh_ray.shipping.packages import Package, Packages


class CopiedClasses:
    def __init__(self, packages: Packages) -> None:
        self._packages = packages
        self._copies: dict[str, list[weakref.ref[type]]] = {}
        self._made_with: weakref.WeakKeyDictionary[type, dict[str, weakref.ref[Package]]] = (
            weakref.WeakKeyDictionary()
        )

    def get(self, tracking_id: str) -> Any:
        for each in self._copies.get(tracking_id, ()):
            if (cls := each()) is not None and self._fits(cls):
                return cls
        return internals.tracked_by_the_process(tracking_id)

    def _fits(self, cls: type) -> bool:
        found = ((self._packages.find(n), own()) for n, own in self._made_with[cls].items())
        return all(present in (None, own) for present, own in found)

    def setdefault(self, tracking_id: str, cls: type) -> Any:
        if (found := self.get(tracking_id)) is None:
            self[tracking_id] = found = cls
        return found

    def __setitem__(self, tracking_id: str, cls: type) -> None:
        names = {str(base.__module__).partition(".")[0] for base in cls.__mro__}
        packages = filter(None, map(self._packages.find, names & self._packages.by_name.keys()))
        self._made_with[cls] = {each.name: weakref.ref(each) for each in packages}

        def forget(_: object) -> None:
            if not any(each() for each in self._copies.get(tracking_id, ())):
                self._copies.pop(tracking_id, None)

        living = (each for each in self._copies.get(tracking_id, ()) if each() is not None)
        self._copies[tracking_id] = [*living, weakref.ref(cls, forget)]
