"""`Executor`: a locus or a pool, as `concurrent.futures` has it."""

from __future__ import annotations

import concurrent.futures as futures
import functools
import itertools
import sys
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator
from types import BuiltinFunctionType, FunctionType
from typing import Any, ParamSpec, TypeVar, overload

from dcesh_ray._clock import monotonic
from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.handles.callables import Launcher, is_at_hand, start_job, unwrapped
from dcesh_ray.handles.jobs import Job
from dcesh_ray.handles.withdrawing import PatientJob, withdraw
from dcesh_ray.node import Node
from dcesh_ray.scheduler import current_caller
from dcesh_ray.shipping.pinned import Pinned, pin

P = ParamSpec("P")
T = TypeVar("T")

# Ctrl-C waits while this many calls are being sent.
_BURST = 256


class LocusExecutor(futures.Executor):
    def __init__(self, locus: str, find_node: Callable[[], Node]) -> None:
        self._locus, self._find_node = locus, find_node
        self._jobs: list[Job[Any]] = []
        self._most_jobs = 64
        self._is_shut_down = False
        self._lock = threading.RLock()
        self._pin_function = functools.lru_cache(maxsize=256)(self._pin)

    def _pin(self, function: Any) -> Pinned:
        # A pinned class would give a ref, and an executor gives a copy.
        plain = functools.partial(function) if isinstance(function, type) else function
        return pin(plain, self._locus, sys._getframe(), self._find_node)

    def _pinned(self, function: Any) -> Pinned:
        """Pin a function or a class once, and any other callable anew, as it may have changed."""
        is_fixed = isinstance(function, FunctionType | BuiltinFunctionType | type | Pinned)
        return self._pin_function(function) if is_fixed else self._pin(function)

    @overload
    def submit(
        self, fn: Callable[P, Coroutine[Any, Any, T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Job[T]: ...
    @overload
    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Job[T]: ...
    @hiding_our_frames
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Job[Any]:
        fn, args, kwargs = unwrapped(fn, args, kwargs)
        return self._submit(self._pinned(fn), [args], kwargs)[0]

    def _submit(self, pinned: Pinned, rows: list[Any], kwargs: dict[str, Any]) -> list[Job[Any]]:
        """Start a call for each row. As with a process pool, an error is raised by its future."""
        jobs: list[Job[Any]] = [PatientJob() for _ in rows]
        with self._lock:
            if self._is_shut_down:
                raise RuntimeError("cannot schedule new futures after shutdown")
            if len(self._jobs) >= self._most_jobs:
                self._jobs = [job for job in self._jobs if not job.done()]
                self._most_jobs = 64 + 2 * len(self._jobs)
            self._jobs += jobs
        caller, launcher = current_caller(), None
        try:
            with caller:
                for job, args in zip(jobs, rows, strict=True):
                    try:
                        launcher = launcher or Launcher(self._find_node, caller, pinned, True)
                        start_job(job, launcher, args, kwargs)
                    except Exception as error:
                        job.set_exception(error)
        except BaseException:  # Nobody will get these futures, and `shutdown` must not wait.
            for job in jobs:
                Job.cancel(job)
            raise
        return jobs

    @overload
    def map(
        self,
        fn: Callable[..., Coroutine[Any, Any, T]],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]: ...
    @overload
    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]: ...
    @hiding_our_frames
    def map(
        self,
        fn: Callable[..., Any],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[Any]:
        """Map `fn` on the locus. Calls share batches anyway, so `chunksize` changes nothing."""
        if chunksize < 1 or (buffersize is not None and buffersize < 1):
            raise ValueError("chunksize and buffersize must be 1 or more")
        end = None if timeout is None else monotonic() + timeout
        pinned = self._pinned(fn)
        rows = zip(*iterables, strict=False)
        size = _BURST if buffersize is None and all(map(is_at_hand, iterables)) else 1
        bursts = iter(lambda: list(itertools.islice(rows, size)), [])
        jobs = (job for burst in bursts for job in self._submit(pinned, burst, {}))
        return _results(deque(itertools.islice(jobs, buffersize)), jobs, end)

    #: SciPy's `workers=` takes a callable.
    __call__ = map

    @hiding_our_frames
    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._is_shut_down, jobs = True, list(self._jobs)
        if cancel_futures:
            withdraw(jobs)
        if wait:
            futures.wait([job for job in jobs if not job.done()])

    def __repr__(self) -> str:
        return f"<Executor at {self._locus}>"


def _results(ahead: deque[Job[T]], later: Iterator[Job[T]], end: float | None) -> Iterator[T]:
    try:
        while ahead:
            ahead.extend(itertools.islice(later, 1))
            value = ahead[0].result(None if end is None else end - monotonic())
            ahead.popleft()
            yield value
    finally:
        withdraw(ahead)
