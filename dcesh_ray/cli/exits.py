"""How the command ends: what it says about each kind of failure, and its exit status."""

from __future__ import annotations

import _thread
import contextlib
import errno
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TextIO

import click

from dcesh_ray._errors import DceshError, NodeLostError, PlacementError, SourceError
from dcesh_ray._frames import PACKAGE

FAILED, BAD_INPUT, CLUSTER_FAILED = 1, 2, 3
TIMED_OUT, INTERRUPTED, PIPE_CLOSED, TERMINATED = 124, 130, 141, 143

_MOST_FRAMES = 100
_PIPE_ERRORS = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)


class Stop(BaseException):
    """A reason to end the command. Raising it cancels a running program on every node."""

    def __init__(self, status: int, message: str = "") -> None:
        self.status, self.message = status, message


_reasons: list[Stop] = []


def status_of(command: Callable[[], object]) -> int:
    """Run a command, report how it failed if it did, and return the exit status."""
    try:
        with _stoppable(), _watching_stdout():
            command()
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (KeyboardInterrupt, click.Abort):
        return _report(INTERRUPTED, "dcesh: interrupted")
    except Stop as stop:
        return _report(stop.status, stop.message)
    except (PlacementError, NodeLostError) as error:
        return _report(CLUSTER_FAILED, f"dcesh: {error}")
    except DceshError as error:
        return _report(BAD_INPUT, str(error))
    except OSError as error:
        return _report(FAILED, f"dcesh: {error}")
    return 0


@contextlib.contextmanager
def running(timeout: float | None) -> Iterator[None]:
    """Enclose the run of a program: apply its time limit, and report any error as its failure."""
    try:
        news = f"dcesh: timed out after {timeout or 0:g} s"
        timer = threading.Timer(timeout or 0, _stop_main_thread, [Stop(TIMED_OUT, news)])
        timer.daemon = True
        if timeout:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
    except (Stop, KeyboardInterrupt, SourceError):
        raise
    except BaseException as error:
        lost = isinstance(error, NodeLostError | PlacementError)
        raise Stop(CLUSTER_FAILED if lost else FAILED, _users_traceback(error)) from None


def _users_traceback(error: BaseException) -> str:
    whole = traceback.TracebackException.from_exception(error)
    parts = [whole]
    for part in parts:
        parts += filter(None, [part.__cause__, part.__context__, *(part.exceptions or ())])
        frames = [
            frame
            for frame in part.stack
            if not frame.filename.startswith(PACKAGE) and frame.filename != contextlib.__file__
        ]
        part.stack[:] = frames[-_MOST_FRAMES:]
    if isinstance(error, DceshError) and not whole.stack:
        return str(error)
    return "".join(whole.format()).rstrip("\n")


def _report(status: int, message: str) -> int:
    if message and sys.stderr:
        with contextlib.suppress(OSError):
            print(message, file=sys.stderr, flush=True)
    return status


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Make SIGTERM raise `Stop` in the main thread.

    Timeouts and closed pipes use the same signal, as it is the one that all platforms can spare.
    """

    def stop(*_: object) -> NoReturn:
        raise _reasons.pop() if _reasons else Stop(TERMINATED, "dcesh: terminated")

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _stop_main_thread(reason: Stop) -> None:
    _reasons.append(reason)
    if hasattr(signal, "pthread_kill"):  # A real signal also ends a blocking wait.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:
        _thread.interrupt_main(signal.SIGTERM)


@contextlib.contextmanager
def _watching_stdout() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    # SIGPIPE cannot tell us that the reader has gone, as any of Ray's sockets could raise it.
    with contextlib.redirect_stdout(_Stdout(sys.stdout or io.StringIO())) as stdout:
        yield
        stdout.flush()


class _Stdout:
    """Standard output. When its reader goes away, whichever thread notices stops the command."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, operation: Callable[..., object], *arguments: str) -> None:
        try:
            operation(*arguments)
        except OSError as error:
            with open(os.devnull, "w") as nowhere:  # Python's flush at exit must not fail too.
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if error.errno not in _PIPE_ERRORS:
                raise
            _stop_main_thread(Stop(PIPE_CLOSED))
