"""Every private part of CPython that this package uses, so that a new Python has one file to check.

Where speed matters, a name here is the C function itself, and so costs no extra call.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import _thread
import asyncio
import atexit
import contextlib
import copyreg
import ctypes
import enum
import functools
import gc
import importlib
import itertools
import logging
import operator
import os
import pickle
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from types import FrameType, SimpleNamespace
from typing import Any, TypeVar

T = TypeVar("T")

#: The dict under `os.environ`. Comparing it decodes nothing, and so takes a microsecond.
raw_environment: dict[Any, Any] = os.environ._data  # type: ignore[attr-defined]

# Other threads

#: Maps each thread's id to its top frame. Read the frames under `collections_paused`.
top_frames = sys._current_frames

_set_async_exc = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_ulong, ctypes.py_object)(
    ("PyThreadState_SetAsyncExc", ctypes.pythonapi)
)


def exception_handled_by(thread: int) -> BaseException | None:
    """Return what `sys.exception()` would give on that thread."""
    handled: Any = sys._current_exceptions().get(thread)
    error: BaseException | None = handled[1] if isinstance(handled, tuple) else handled
    return error


def raise_in(
    thread: int, top: FrameType | None, error: type[BaseException], task: object = None
) -> bool:
    """Raise `error` in `thread` and set `task.told`, if `top` is still that thread's top frame.

    The test, the raise and the mark are one chain of C iterators. No bytecode runs between them,
    so the thread cannot get the GIL back and move on into our code.
    """
    frames = map(operator.call, [top_frames])
    unmoved = map(operator.is_, map(dict.get, frames, [thread]), [top])
    raised = map(_set_async_exc, itertools.compress([thread], unmoved), [error])
    return bool(list(map(setattr, [task or SimpleNamespace()], ["told"], map(bool, raised))))


# Signals. The public functions wrap these in enums, which makes them ten times slower.

get_signal_handler: Callable[[int], Any] = _signal.getsignal
set_signal_handler: Callable[[int, Any], Any] = _signal.signal

# Locks and threads

#: Says whether the calling thread holds a native `RLock`.
is_owned: Callable[[Any], bool] = _thread.RLock._is_owned  # type: ignore[attr-defined]


#: Registers a function that Python calls as it exits, before it joins threads and runs `atexit`.
before_threads_are_joined: Callable[[Callable[[], None]], None] = threading._register_atexit  # type: ignore[attr-defined]


def stop_being_daemon() -> None:
    """Make the threads that the calling thread starts no daemons, unless they ask to be."""
    vars(threading.current_thread())["_daemonic"] = False


class _Inherited(int):
    """A thread's true `daemon` flag. Python copies it to the threads that this thread makes."""

    owner: Any


def hand_down(thread: threading.Thread, owner: object) -> None:
    """Give `owner` to a daemon thread, and to the threads made under it with no `daemon=`."""
    vars(thread)["_daemonic"] = flag = _Inherited(True)
    flag.owner = weakref.ref(owner)


def inherited_owner() -> Callable[[], Any] | None:
    """Return a weak reference to what `hand_down` has given to the calling thread."""
    thread = vars(threading)["_active"].get(_thread.get_ident())
    return getattr(getattr(thread, "_daemonic", None), "owner", None)


def end_wait_in(top: FrameType | None) -> None:
    """Wake a thread that is in `Condition.wait`, so that it gets the exception raised in it.

    Events, queues, semaphores and futures all wait there.
    """
    if top is not None and top.f_code is threading.Condition.wait.__code__:
        waiter = top.f_locals.get("waiter")
        if type(waiter) is _thread.LockType:
            with contextlib.suppress(RuntimeError):  # It has just been notified.
                waiter.release()


def replace_waiter_locks(allocate: Callable[[], Any]) -> None:
    """Have `threading` call `allocate` for the lock that each `Condition.wait` blocks on."""
    vars(threading)["_allocate_lock"] = allocate


# Imports

#: Has the name of each module that some thread is importing now.
imports_under_way: dict[str, Any] = vars(importlib)["_bootstrap"]._module_locks


def share_own_imports() -> None:
    """Let other threads use the modules that this thread is importing, instead of waiting."""
    for name, reference in list(imports_under_way.items()):
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec is not None and getattr(reference(), "owner", None) == _thread.get_ident():
            spec._initializing = False


# The end of a process


def stop_executors() -> None:
    """Run the hooks that Python runs before it joins threads, which end executors' workers."""
    for hook in reversed(vars(threading).get("_threading_atexits", ())):
        hook()


def run_exit_hooks() -> None:
    atexit._run_exitfuncs()


#: Runs an object's finalizer. Unlike a call of `__del__`, it keeps Python from running it again.
finalize: Callable[[Any], None] = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
    ("PyObject_CallFinalizer", ctypes.pythonapi)
)


# asyncio takes its running loop and task to belong to the thread. Here they go with a greenlet.

#: Returns the loop that is running on this thread, or None.
running_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop

# Before Python 3.14 the running task is kept by its loop, and so needs no care.
_IS_TASK_THE_THREADS = sys.version_info >= (3, 14)

LoopState = tuple[Any, Any] | None


def selector_of(loop: asyncio.AbstractEventLoop) -> Any:
    """Return the selector of one of asyncio's own loops, or None for another kind of loop."""
    return getattr(loop, "_selector", None)


def put_loop_aside() -> LoopState:
    """Make asyncio forget its running loop, before a switch to another greenlet."""
    if (loop := running_loop()) is None:
        return None
    running = asyncio.current_task(loop) if _IS_TASK_THE_THREADS else None
    if running is not None:
        asyncio._leave_task(loop, running)
    asyncio._set_running_loop(None)
    return loop, running


def take_loop_up(state: LoopState) -> None:
    """Undo `put_loop_aside`, after the switch back."""
    if state is not None:
        asyncio._set_running_loop(state[0])
        if state[1] is not None:
            asyncio._enter_task(*state)


# Logging

#: Python empties this dict whenever any logger's level is set.
LEVEL_CACHE: dict[int, bool] = logging.root._cache  # type: ignore[attr-defined]

# Modules


def is_initializing(spec: object) -> Any:
    """Return the flag that is true of a module's spec while the module's code first runs."""
    return getattr(spec, "_initializing", False)


def set_initializing(spec: Any, flag: object) -> None:
    """Replace that flag. While it is true, an `import` of the module waits for its lock."""
    spec._initializing = flag


# Memory

_compare = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)(
    ("memcmp", ctypes.cdll.msvcrt if sys.platform == "win32" else ctypes.CDLL(None))
)


def is_same_memory(first: int, second: int, size: int) -> bool:
    return not size or not _compare(first, second, size)


def are_identical(old: list[Any], new: list[Any]) -> bool:
    """Tell whether two lists hold the very same objects, by comparing the addresses in them."""
    if len(old) != len(new):
        return False
    if len(old) < 64:
        return all(map(operator.is_, old, new))
    size = ctypes.sizeof(ctypes.c_void_p)
    # A list has its header, its length, and then the address of its items.
    places = (id(each) + object.__basicsize__ + size for each in (old, new))
    first, second = (ctypes.c_void_p.from_address(place).value or 0 for place in places)
    return is_same_memory(first, second, size * len(old))


def dict_of(cls: type) -> dict[str, Any]:
    """Return the dict behind `vars(cls)`, which is quicker to read. Never write to it."""
    found: dict[str, Any] = gc.get_referents(vars(cls))[0]
    return found


# Classes

#: The class of what `functools.lru_cache` and `functools.cache` return.
LruCacheWrapper = functools._lru_cache_wrapper


def cached_calls(function: Any) -> list[tuple[tuple[tuple[Any, ...], dict[str, Any]], Any]]:
    """List what an `LruCacheWrapper` remembers: each call's (args, kwargs), and its result."""
    held = gc.get_referents(function)
    cache = [each for each in held if type(each) is dict and each is not vars(function)][-1]
    parameters = function.cache_parameters()
    # A bounded cache maps each key to a link, and shows the collector a key and then its result.
    following = dict(zip(map(id, held), held[1:], strict=False))
    calls = []
    for key, result in list(cache.items()):
        # A key has the arguments, a bare object, each keyword and its value, and then their types.
        items = key if type(key) is tuple else (key,)
        mark = next((at for at, item in enumerate(items) if type(item) is object), None)
        if mark is None:
            args, named = items[: len(items) // 2] if parameters["typed"] else items, ()
        else:
            count = (len(items) - 2 * mark - 1) // 3 if parameters["typed"] else len(items)
            args, named = items[:mark], items[mark + 1 : mark + 1 + 2 * count]
        kwargs: dict[str, Any] = dict(zip(named[::2], named[1::2], strict=False))
        is_bounded = parameters["maxsize"] is not None
        calls.append(((args, kwargs), following.get(id(key)) if is_bounded else result))
    return calls


def add_enum_member(cls: Any, alias: str, name: str, value: Any, make: Callable[[], Any]) -> None:
    """Add a member to a finished enum, without running its `__new__` or `__init__`.

    If `alias` is not `name`, it becomes another name of that earlier member.
    """
    member = make() if alias == name else cls._member_map_[name]
    if alias == name:
        vars(member).update(_name_=name, _value_=value, __objclass__=cls)
        with contextlib.suppress(TypeError):  # an unhashable value is looked for among the members
            cls._value2member_map_.setdefault(value, member)
        if not (issubclass(cls, enum.Flag) and (value <= 0 or value & (value - 1))):
            cls._member_names_.append(alias)
    cls._member_map_[alias] = member
    type.__setattr__(cls, alias, member)


#: Bits of a class's `__flags__`. `match` goes by the first two.
SEQUENCE_FLAG, MAPPING_FLAG, IMMUTABLE_FLAG, HEAP_TYPE_FLAG = 1 << 5, 1 << 6, 1 << 8, 1 << 9

#: Returns the names of the slots of a class and its bases, as `pickle` finds them.
slot_names: Callable[[type], list[str]] = copyreg._slotnames  # type: ignore[attr-defined]

# Futures


class _LazyCondition(_thread.RLock):  # type: ignore[misc]
    """A future's lock, which makes a real condition only if `Future`'s own methods wait.

    The lock is Python's own: it is taken in our bookkeeping, where nothing may switch.
    """

    _real: threading.Condition | None = None

    def wait(self, timeout: float | None = None) -> bool:
        self._real = self._real or threading.Condition(self)
        return self._real.wait(timeout)

    def notify_all(self) -> None:
        if self._real is not None:
            self._real.notify_all()


class QuickFuture(Future[T]):
    """A future that is quick to make, as it has no `threading.Condition` at first.

    It stays pending until it ends, as only a pending future can be cancelled. Subclasses may read
    `_exception` and `_result` once it is done, and hold `_condition` to keep it from ending.
    """

    def __init__(self, waiters: list[Any]) -> None:
        """`concurrent.futures.wait` and `as_completed` will append their waiters to `waiters`."""
        self._state, self._result, self._exception = "PENDING", None, None
        self._waiters = waiters
        self._done_callbacks: list[Any] = []
        self._condition: Any = _LazyCondition()

    def done(self) -> bool:
        return self._state != "PENDING"

    def _has_outcome(self) -> bool:
        """Say whether it has ended with a result or an exception, and was not cancelled."""
        return self._state == "FINISHED"

    def _forget_callback(self, callback: Callable[..., object]) -> None:
        """Undo `add_done_callback`, so that waits which time out leave nothing behind."""
        with self._condition:
            if not self.done():
                self._done_callbacks.remove(callback)


#: Unlike the compiled unpickler, this one lets a subclass replace what an opcode does.
PythonUnpickler = pickle._Unpickler
