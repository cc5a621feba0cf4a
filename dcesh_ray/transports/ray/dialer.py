"""One Ray Client session of a device, in a process of its own.

Ray Client cannot always be closed once its link is dead, and gRPC is not safe across a fork. So
the device's node never imports it: this process passes packets between its standard streams and
the device's mailbox, and exits at any failure. `cluster/serving.py` then starts another.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import PlacementError
from dcesh_ray.transports.dialling import Pause
from dcesh_ray.transports.ray import address as addresses

_JOINING_SECONDS = 200.0
# A packet that the device is about to send can open the next call, which saves one.
_LINGER_SECONDS = 0.003
_SLOWEST_BYTES_A_SECOND, _LARGE = 10_000, 100_000

Report = Callable[..., None]


def main() -> None:
    output, lock = open(os.dup(1), "wb"), threading.Lock()  # noqa: SIM115
    os.dup2(2, 1)
    events: SimpleQueue[tuple[str, Any]] = SimpleQueue()

    def report(*event: Any) -> None:
        with lock:
            pickle.dump(event, output)
            output.flush()

    def read() -> None:
        try:
            while True:
                events.put(("send", pickle.load(sys.stdin.buffer)))
        finally:
            os._exit(0)  # The device has ended.

    try:
        address, name, hello, has_worked, patience, locators = pickle.load(sys.stdin.buffer)
        threading.Thread(target=read, daemon=True).start()
        if (mailbox := join(address, name, hello, has_worked, report, locators)) is not None:
            _carry(mailbox, events, report, patience)
    except Exception as error:
        report("away", str(error).strip().partition("\n")[0] or type(error).__name__)
    finally:
        os._exit(0)


def join(
    address: str,
    name: str,
    hello: bytes,
    has_worked: bool,
    report: Report,
    locators: str | None = None,
) -> Any:
    """Wait until the cluster can be reached, and return the mailbox if the keeper lets us in.

    A network is only down, and is waited for, if the head has a file for it in `locators`.
    """
    os.environ["RAY_CLIENT_RECONNECT_GRACE_PERIOD"] = "0"  # A new session is ready sooner.
    pause = Pause()
    while (fault := addresses.fault_of(address)) is not None:
        if addresses.is_lasting(fault, has_worked):
            return report("refused", f"cannot connect to Ray at {address}: {fault}")
        report("away", fault)
        time.sleep(pause.take())
    import ray

    from dcesh_ray.transports.ray import named, spawner
    from dcesh_ray.transports.ray.session import open_session

    (watchdog := threading.Timer(_JOINING_SECONDS, os._exit, [0])).start()
    try:
        open_session(address, is_exact=True)
    except PlacementError as error:
        why = str(error).rpartition(", or run on this machine")[0]
        if addresses.SERVER_FULL in why:  # A device that has been in waits for a free place.
            return report("away" if has_worked else "refused", why.partition("\n")[0])
        if "mismatch" not in why.lower() and "token" not in why.lower():
            raise
        return report("refused", why)
    if (keeper := named.find_keeper(name)) is None:
        if locators is not None and name in named.read_locators(locators):
            return report("away", f"the network `{name}` is down")
        return report("unknown", named.names())
    answer = ray.get(keeper.welcome.remote(spawner.version(), hello, []))
    watchdog.cancel()
    if isinstance(answer, str):
        ours = spawner.version()
        why = (
            f"the network `{name}` runs {answer}, and this device has {ours}. Install that version"
        )
        return report("refused", why)
    report("answer", answer[0])
    return answer[1]


def _carry(mailbox: Any, events: SimpleQueue[Any], report: Report, patience: float) -> None:
    """Keep a call open. One that outlasts its hold by `patience` seconds shows a dead link."""
    from dcesh_ray.transports.ray.internals.shortcuts import when_answered
    from dcesh_ray.transports.ray.mailbox import HOLD_SECONDS

    #: By the `id` of its reference: each call that is open, and the bytes that it took along.
    calls: dict[int, int] = {}
    heard_at, helper = monotonic(), ThreadPoolExecutor(1)

    def call(packets: list[Any]) -> None:
        answer = mailbox.mail.remote("carry", packets)
        calls[id(answer)] = size = sum(_size_of(sealed) for _, sealed in packets)
        # Using the reference waits until the server has the call. Meanwhile the next can leave.
        helper.submit(expect, answer) if size > _LARGE else expect(answer)

    def expect(answer: Any) -> None:
        def report_answer(reply: Any) -> None:
            events.put(("answer", (answer, reply)))

        try:
            when_answered(answer, report_answer)
        except Exception as error:
            report_answer(error)

    while True:
        limit = HOLD_SECONDS + patience + sum(calls.values()) / _SLOWEST_BYTES_A_SECOND
        left = max(heard_at + limit - monotonic(), 0)
        try:
            what, value = events.get(timeout=left if calls else _LINGER_SECONDS)
        except Empty:
            if calls:
                return report("stalled", None)
            call([])
            continue
        if what == "send":
            call(value)
            continue
        answer, reply = value
        del calls[id(answer)]
        heard_at = monotonic()
        if isinstance(reply, BaseException):
            raise reply
        if reply:
            report("packets", reply)


def _size_of(item: Any) -> int:
    return len(item) if type(item) is bytes else sum(map(_size_of, item or ()))


if __name__ == "__main__":
    main()
