"""Logs and warnings. A locus has its driver's levels and filters, and the driver shows what passes.

For each of the two, the driver has a watch that notices changes and an end that shows what
arrives. The locus has a function that applies the changes, and one that starts the forwarding.
"""

from __future__ import annotations

import _thread
import builtins
import functools
import logging
import operator
import re
import socket
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from contextvars import copy_context
from typing import Any, NamedTuple, get_args

from dcesh_ray._cpython import LEVEL_CACHE
from dcesh_ray._frames import PACKAGE, Site, call_site
from dcesh_ray.node import Node
from dcesh_ray.process.printing import Forwarder, Streams
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.exceptions import Thrown
from dcesh_ray.serialize.kinds import is_plain

#: Maps a logger's name to its level, with "" for the root and None for `logging.disable`.
Levels = dict[str | None, int]

_SEEN = -1
_PATIENCE_SECONDS = 0.25
_DISABLED = logging.CRITICAL + 1
_is_disabled = operator.attrgetter("disabled")


class Logged(NamedTuple):
    fields: dict[str, Any]
    error: Any
    #: Where the locus's own handlers have put it already: "console", or a host and a file.
    shown: list[object]


def _is_rays(name: str) -> bool:
    return name.partition(".")[0] == "ray"


class LevelWatch:
    """Notices in the driver that a level has been set, as Python then empties a cache."""

    def __init__(self) -> None:
        LEVEL_CACHE.pop(_SEEN, None)
        #: The disabled loggers are polled, as enabling one leaves the cache alone.
        self._disabled: list[logging.Logger] = []

    def changed_levels(self) -> Levels | None:
        if _SEEN in LEVEL_CACHE and (not self._disabled or all(map(_is_disabled, self._disabled))):
            return None
        LEVEL_CACHE[_SEEN] = False
        loggers = [
            logger
            for logger in list(logging.root.manager.loggerDict.values())
            if isinstance(logger, logging.Logger) and not _is_rays(logger.name)
        ]
        self._disabled = list(filter(_is_disabled, loggers))
        levels: Levels = {"": logging.root.level, None: logging.root.manager.disable}
        levels.update((each.name, _DISABLED if each.disabled else each.level) for each in loggers)
        return {name: level for name, level in levels.items() if level or not name}


def set_levels(levels: Levels, before: Levels) -> None:
    """Set only the levels that have changed, so that one which the locus has set itself stays."""
    for name in levels.keys() | before.keys():
        if (level := levels.get(name, logging.NOTSET)) != before.get(name):
            if name is None:
                logging.disable(level)
            else:
                logging.getLogger(name).setLevel(level)


def _handlers(
    logger: logging.Logger | None, record: logging.LogRecord
) -> Iterator[logging.Handler]:
    while logger is not None:
        yield from (handler for handler in logger.handlers if record.levelno >= handler.level)
        logger = logger.parent if logger.propagate else None


def _place_of(handler: logging.Handler) -> object:
    if isinstance(handler, logging.FileHandler):
        return socket.gethostname(), handler.baseFilename
    stream = getattr(handler, "stream", None)
    is_standard = any(stream is s for s in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__))
    is_console = isinstance(stream, Forwarder) or type(handler).__name__ == "RichHandler"
    return "console" if is_console or (is_standard and stream is not None) else None


def forward_records(node: Node, streams: Streams) -> None:
    """Send this process's records to the driver.

    It adds no handler to the root, so `logging.basicConfig` still works on the locus.
    """
    usual = logging.Logger.callHandlers

    def call_handlers(logger: logging.Logger, record: logging.LogRecord) -> None:
        if _is_rays(record.name) or node.is_closed:
            return usual(logger, record)
        record.locus = node.locus
        shown = [_place_of(handler) for handler in _handlers(logger, record)]
        try:
            parcel = Packer(node.endpoint, _logged(node, record, shown), pointers={}).pack()
        except Exception:  # A message may not fit its arguments. Logging reports that.
            return usual(logger, record)
        for handler in _handlers(logger, record):
            handler.handle(record)
        streams.send("log", parcel)

    @functools.wraps(configure := logging.basicConfig)
    def basic_config(**options: Any) -> None:
        # `logging.info` and its kin call it unasked, which would hide the driver's own handler.
        if sys._getframe(1).f_globals is not vars(logging):
            configure(**options)

    logging.Logger.callHandlers = call_handlers  # type: ignore[assignment, method-assign]
    logging.basicConfig = basic_config


def _logged(node: Node, record: logging.LogRecord, shown: list[object]) -> Logged:
    fields = vars(record) | {"msg": record.getMessage(), "args": None, "exc_info": None}
    for name, value in fields.items():
        if not is_plain(value):
            fields[name] = repr(value)
            with suppress(Exception):
                packer = Packer(node.endpoint, value, pointers={})
                packer.dump(value)
                # A handler that used a pointer would wait for the node, which waits for it.
                fields[name] = fields[name] if packer.objects else value
    error = record.exc_info[1] if record.exc_info else None
    return Logged(fields, None if error is None else Thrown(error), shown)


class Inlet:
    """Hands the loci's records to the driver's handlers.

    What a node sends next waits until its record is handled. But `log.info("%s", ref)` holds a
    handler while it waits for that node, so a record that cannot have its handlers is put aside.
    """

    def __init__(self) -> None:
        self._aside = ThreadPoolExecutor(1, "dcesh-logs")
        self._last_aside: Future[None] | None = None

    def handle(self, logged: Logged) -> None:
        record = logging.makeLogRecord(logged.fields)
        if (error := logged.error) is not None:
            record.exc_info = type(error), error, error.__traceback__
        logger = logging.getLogger(record.name)
        if logger.disabled or not logger.filter(record):
            return
        with ExitStack() as held:
            is_next = self._last_aside is None or self._last_aside.done()
            if is_next and all(
                _hold(getattr(each, "lock", None), held) for each in _handlers(logger, record)
            ):
                return _emit(logger, record, logged)
        self._last_aside = self._aside.submit(copy_context().run, _emit, logger, record, logged)


def _hold(lock: Any, held: ExitStack) -> bool:
    if type(lock) is not _thread.RLock:  # The handler has no lock, or one of its own kind.
        return True
    if is_taken := lock.acquire(timeout=_PATIENCE_SECONDS):
        held.callback(lock.release)
    return is_taken


def _emit(logger: logging.Logger, record: logging.LogRecord, logged: Logged) -> None:
    if not logged.shown:
        if logger is logging.root and not logger.handlers:
            logging.basicConfig()  # `logging.info` would have done so in one process.
        logger.callHandlers(record)
        return
    for handler in _handlers(logger, record):
        if (place := _place_of(handler)) is None or place not in logged.shown:
            handler.handle(record)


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
    """Notices changes to the driver's filters, and shows the warnings that loci send."""

    def __init__(self) -> None:
        self._list: object = None
        self._copy: list[Any] = []
        self._registries: defaultdict[str, dict[Any, Any]] = defaultdict(dict)

    def changed_filters(self) -> list[Filter] | None:
        # Each `catch_warnings` has a list of its own, and shows again what was shown before.
        if warnings.filters is self._list and warnings.filters == self._copy:
            return None
        self._list, self._copy = warnings.filters, list(warnings.filters)
        return [
            (action, text, _name_of(category), module, line)
            for action, text, categories, module, line in self._copy
            for category in _classes_in(categories)
        ]

    def show(self, warned: Warned, caller: Site | None) -> None:
        site = caller if warned.is_for_the_caller and caller else warned.site
        warning = _warning_in(warned)
        try:
            registry = self._registries[site.file]
            warnings.warn_explicit(
                warning, type(warning), site.file, site.line, site.module, registry
            )
        except Warning:  # It is too late to raise it.
            warnings.showwarning(warning, type(warning), site.file, site.line)


def _classes_in(categories: Any) -> list[type]:
    """Flatten a filter's category, which may be anything that `issubclass` takes.

    `simplefilter` checks nothing, so it may also be something that names no class at all.
    """
    if isinstance(categories, type):
        return [categories]
    members = categories if isinstance(categories, tuple) else get_args(categories)
    return [category for member in members for category in _classes_in(member)]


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
    if module == "builtins" and isinstance(builtin := getattr(builtins, name, None), type):
        return builtin
    return _ByName(name, (Warning,), {"__module__": module, "__qualname__": name})


def set_filters(filters: list[Filter], before: list[Filter] | None) -> None:
    """Follow the driver's filters. The locus's own filters stay, below the new ones."""
    new, old = ([(*f[:2], _category(*f[2]), *f[3:]) for f in fs] for fs in (filters, before or []))
    own = (
        [] if before is None else [f for f in warnings.filters if f not in (*old, _FROM_OUR_FRAMES)]
    )
    first_old = next((index for index, each in enumerate(new) if each in old), len(new))
    merged = [*new[:first_old], *own, *new[first_old:]]
    lenient = next((index for index, each in enumerate(merged) if each[0] != "error"), len(merged))
    warnings.resetwarnings()  # This also forgets what has been shown once.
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
            with suppress(Exception):  # The driver cannot find such a class by its name.
                parcel = Packer(node.endpoint, warned._replace(warning=message)).pack()
        streams.send("warning", parcel)

    warnings.showwarning = show  # type: ignore[assignment]


def _module_at(file: str) -> str:
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code.co_filename != file:
        frame = frame.f_back
    return file.removesuffix(".py") if frame is None else str(frame.f_globals.get("__name__"))
