"""Running an `async def` on a node's thread, which serves other calls while the loop is idle."""

from __future__ import annotations

import asyncio
import selectors
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from dcesh_ray.node.frames import calls_user_code, is_ours
from dcesh_ray.node.worker import current_strand

_idle = threading.local()


class _PausingSelector(selectors.DefaultSelector):
    loop: asyncio.AbstractEventLoop

    def select(self, timeout: float | None = None) -> Any:
        select = super().select
        ready = select(0)
        if ready or (timeout is not None and timeout <= 0):
            return ready
        strand = current_strand()
        selected: Future[Any] = Future()

        def watch() -> None:
            try:
                selected.set_result(select(timeout))
            except Exception as error:
                selected.set_exception(error)
            strand.wake()

        threading.Thread(target=watch, daemon=True).start()
        try:
            while not selected.done():
                strand.pause()
        except BaseException:
            self.loop.call_soon_threadsafe(int)  # ends the select
            selected.exception()
            raise
        return selected.result()


@calls_user_code
def run_coroutine(coroutine: Coroutine[Any, Any, Any]) -> Any:
    # One loop serves call after call, so that a session or a client bound to it keeps working.
    # Calls that overlap get a loop each: a plain remote call holds up the loop that makes it.
    loop = vars(_idle).pop("loop", None) or _new_loop()
    outer = asyncio._get_running_loop()
    asyncio._set_running_loop(None)
    main = loop.create_task(coroutine)
    try:
        return loop.run_until_complete(main)
    except BaseException as error:
        if main.cancel():
            with suppress(asyncio.CancelledError):
                loop.run_until_complete(main)
        _hide_the_loop(error)
        raise
    finally:
        asyncio._set_running_loop(outer)
        if vars(_idle).setdefault("loop", loop) is not loop:
            loop.close()


def _new_loop() -> asyncio.AbstractEventLoop:
    selector = _PausingSelector()
    selector.loop = asyncio.SelectorEventLoop(selector)
    return selector.loop


def _hide_the_loop(error: BaseException) -> None:
    traceback = error.__traceback__
    while traceback is not None and (
        is_ours(traceback.tb_frame.f_code)
        or traceback.tb_frame.f_globals.get("__package__") == "asyncio"
    ):
        traceback = traceback.tb_next
    BaseException.with_traceback(error, traceback)
