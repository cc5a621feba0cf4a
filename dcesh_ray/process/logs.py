"""Log records go from a locus to the driver's handlers, and the driver's levels the other way."""

from __future__ import annotations

import _thread
import functools
import logging
import operator
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from contextvars import copy_context
from typing import Any, NamedTuple

from dcesh_ray._cpython import LEVEL_CACHE
from dcesh_ray.node import Node
from dcesh_ray.process.streams import Forwarder, Streams
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.exceptions import Thrown
from dcesh_ray.serialize.kinds import is_plain

#: Logger -> its level, with "" for the root and None for `logging.disable`.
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
    """In the driver. Python empties the root's cache whenever any level is set."""

    def __init__(self) -> None:
        LEVEL_CACHE.pop(_SEEN, None)
        #: Enabling one of these again leaves the cache alone.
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
    """Only those that differ, so that a level which the locus has set for itself stays."""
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
    """With no handler of ours on the root, `logging.basicConfig` still works on the locus."""
    usual = logging.Logger.callHandlers

    def call_handlers(logger: logging.Logger, record: logging.LogRecord) -> None:
        if _is_rays(record.name) or node.is_closed:
            return usual(logger, record)
        record.locus = node.locus
        shown = [_place_of(handler) for handler in _handlers(logger, record)]
        try:
            parcel = Packer(node.endpoint, _logged(node, record, shown), pointers={}).pack()
        except Exception:  # such as a message that does not fit its arguments: logging reports it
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
    if type(lock) is not _thread.RLock:  # it has none, or one of its own kind
        return True
    if is_taken := lock.acquire(timeout=_PATIENCE_SECONDS):
        held.callback(lock.release)
    return is_taken


def _emit(logger: logging.Logger, record: logging.LogRecord, logged: Logged) -> None:
    if not logged.shown:
        if logger is logging.root and not logger.handlers:
            logging.basicConfig()  # as `logging.info` would have in one process
        logger.callHandlers(record)
        return
    for handler in _handlers(logger, record):
        if (place := _place_of(handler)) is None or place not in logged.shown:
            handler.handle(record)
