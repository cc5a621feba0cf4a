"""A locus has its driver's warning filters, and the driver shows the warnings that pass them."""

from __future__ import annotations

import functools
import re
import sys
import warnings
from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

from dcesh_ray._frames import PACKAGE, Site, call_site
from dcesh_ray.node import Node
from dcesh_ray.process.streams import Streams
from dcesh_ray.serialize.crossing import Packer

#: A filter, with its category as (module, name): a locus need not import that to apply it.
Filter = tuple[Any, ...]

# `stacklevel=2` in a pinned function reaches our frame. Only the driver knows the caller's.
_FROM_OUR_FRAMES = ("always", None, Warning, re.compile(r"dcesh_ray\."), 0)


class Warned(NamedTuple):
    text: str
    #: The warning's class and its bases, by name, and the warning itself if it can cross.
    names: list[tuple[str, str]]
    warning: Any
    site: Site
    is_for_the_caller: bool


class FilterWatch:
    """The driver's end."""

    def __init__(self) -> None:
        self._list: object = None
        self._copy: list[Any] = []
        self._registries: defaultdict[str, dict[Any, Any]] = defaultdict(dict)

    def changed_filters(self) -> list[Filter] | None:
        # Each `catch_warnings` has a list of its own, and shows again what was shown before.
        if warnings.filters is self._list and warnings.filters == self._copy:
            return None
        self._list, self._copy = warnings.filters, list(warnings.filters)
        return [(a, text, _name_of(c), module, line) for a, text, c, module, line in self._copy]

    def show(self, warned: Warned, caller: Site | None) -> None:
        site = caller if warned.is_for_the_caller and caller else warned.site
        warning = _warning_in(warned)
        try:
            registry = self._registries[site.file]
            warnings.warn_explicit(
                warning, type(warning), site.file, site.line, site.module, registry
            )
        except Warning:  # it is too late to raise it
            warnings.showwarning(warning, type(warning), site.file, site.line)


def _name_of(category: type) -> tuple[str, str]:
    return category.__module__, category.__qualname__


def _warning_in(warned: Warned) -> Warning:
    if isinstance(warned.warning, Warning):
        return warned.warning
    known = (getattr(sys.modules.get(module), name, None) for module, name in warned.names)
    base = next(kind for kind in known if isinstance(kind, type) and issubclass(kind, Warning))
    module, name = warned.names[0]
    kind = base if _name_of(base) == (module, name) else type(name, (base,), {"__module__": module})
    warning: Warning = Warning.__new__(kind)
    warning.args = (warned.text,)
    return warning


class _ByName(type):
    """A category that is matched by its name."""

    def __subclasscheck__(cls, other: type) -> bool:
        return _name_of(cls) in map(_name_of, other.__mro__)


@functools.cache
def _category(module: str, name: str) -> type:
    if module == "builtins":
        return getattr(sys.modules[module], name)  # type: ignore[no-any-return]
    return _ByName(name, (Warning,), {"__module__": module, "__qualname__": name})


def set_filters(filters: list[Filter], before: list[Filter] | None) -> None:
    """Those that the locus has added itself stay, below those that are new."""
    new, old = ([(*f[:2], _category(*f[2]), *f[3:]) for f in fs] for fs in (filters, before or []))
    own = (
        [] if before is None else [f for f in warnings.filters if f not in (*old, _FROM_OUR_FRAMES)]
    )
    first_old = next((index for index, each in enumerate(new) if each in old), len(new))
    merged = [*new[:first_old], *own, *new[first_old:]]
    lenient = next((index for index, each in enumerate(merged) if each[0] != "error"), len(merged))
    warnings.resetwarnings()  # which also forgets what has been shown once
    warnings.filters[:] = [*merged[:lenient], _FROM_OUR_FRAMES, *merged[lenient:]]  # type: ignore[index]


def forward_warnings(node: Node, streams: Streams) -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        is_for_the_caller = file.startswith(PACKAGE)
        site = call_site() if is_for_the_caller else Site(file, line, _module_at(file))
        names = list(map(_name_of, category.__mro__))
        warned = Warned(str(message), names, None, site, is_for_the_caller)
        if node.is_closed:
            return usual(message, category, file, line, *rest)
        parcel = Packer(node.endpoint, warned).pack()
        if category.__module__ == "__main__" or "<locals>" in category.__qualname__:
            with suppress(Exception):  # the driver cannot find such a class by its name
                parcel = Packer(node.endpoint, warned._replace(warning=message)).pack()
        streams.send("warning", parcel)

    warnings.showwarning = show  # type: ignore[assignment]


def _module_at(file: str) -> str:
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code.co_filename != file:
        frame = frame.f_back
    return file.removesuffix(".py") if frame is None else str(frame.f_globals.get("__name__"))
