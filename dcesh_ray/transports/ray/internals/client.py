"""The gRPC channel under this process's Ray Client session."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dcesh_ray.transports.ray.internals.parts import ask


def _worker() -> Any:
    return getattr(ask("ray.util.client:ray.get_context"), "client_worker", None)


def watch() -> Callable[[], bool]:
    """Give a test of whether Ray Client has given up its present session for good.

    Ray may go on saying that it is initialized until the next call fails.
    """
    worker = _worker()
    stream = getattr(worker, "data_client", None)
    return lambda: any(getattr(part, "_in_shutdown", False) for part in (worker, stream))


def is_stalled(seconds: float) -> bool:
    """Say whether the channel looks open, and yet a ping gets no answer in that time."""
    import grpc

    try:
        _worker().ping_server(timeout=seconds)
    except grpc.RpcError as error:
        return bool(error.code() is grpc.StatusCode.DEADLINE_EXCEEDED)
    except Exception:  # There is no session, or Ray is replacing the channel itself.
        return False
    return False


def redial() -> None:
    """Give the session a new channel. Ray itself takes ten minutes to give up a silent one.

    Ray then sends again whatever was under way, or else finds that the session has expired.
    """
    with suppress(Exception):
        worker = _worker()
        # The old channel is closed last, as Ray's threads then look for the new one at once.
        old, worker.channel = worker.channel, None
        try:
            old.unsubscribe(worker._on_channel_state_change)
            worker._connect_channel(reconnecting=True)
        finally:
            old.close()


@contextmanager
def hanging_up_after(seconds: float) -> Iterator[None]:
    """Close the channel if the block takes that long, as `ray.shutdown` waits on a dead link."""
    channel = getattr(_worker(), "channel", None)
    timer = threading.Timer(seconds, lambda: channel and channel.close())
    timer.daemon = True
    with suppress(RuntimeError):  # Python 3.12 starts no thread while it exits.
        if channel is not None:
            timer.start()
    try:
        yield
    finally:
        timer.cancel()


def is_known(item: Any) -> bool:
    """Say whether the present session's server knows this reference or actor handle."""
    try:
        # Python must not be asked for an attribute that a handle lacks, as that calls the server.
        key = vars(item).get("actor_ref", item).id
        return bool(_worker().reference_count.get(key))
    except Exception:
        return False
