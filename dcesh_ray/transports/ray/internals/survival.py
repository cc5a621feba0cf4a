"""Keeping a driver alive when its Ray dies, and noticing that death.

Ray's C++ ends a driver on the spot, with no exception, in three cases:

- The GCS has been out of reach for `gcs_rpc_server_reconnect_timeout_s` (`rpc_client.h`).
- A message to the raylet fails, and the process that `RAYLET_PID` names is not alive
  (`raylet_ipc_client.cc`). Even `ray.shutdown` sends such a message.
- A message to the raylet's object store fails (`plasma/connection.cc`).

The first two are settings. The third has none, so the store is left alone once the raylet is gone.
"""

from __future__ import annotations

import os
import select
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dcesh_ray.transports.ray.internals.parts import ask, environment, find, replaced

_WORKER = "ray._private.worker"
_TEN_YEARS = 10 * 365 * 24 * 3600


@contextmanager
def outliving_ray() -> Iterator[None]:
    """Enclose `ray.init`, so that Ray does not end this process. Ray's own processes still end."""
    worker, connect = find(_WORKER), find(f"{_WORKER}:connect")
    if os.name != "posix":  # `RayletWatch` sees nothing there, so calls would wait for ever.
        yield
        return
    settings = {
        "RAY_gcs_rpc_server_reconnect_timeout_s": str(_TEN_YEARS),
        "RAY_RAYLET_PID": str(os.getpid()),
    }

    def connect_with_settings(*args: Any, **options: Any) -> Any:
        # Ray reads the variables again here. By now it has started the processes that inherit them.
        with environment(**settings):
            return connect(*args, **options)

    with environment(**settings):
        ask("ray:_config.initialize", "")
    # Ray's hook reports an uncaught exception to the GCS, and would wait for a dead one.
    if sys.excepthook is find(f"{_WORKER}:custom_excepthook"):
        sys.excepthook = find(f"{_WORKER}:normal_excepthook") or sys.__excepthook__
    with replaced(worker, connect=connect_with_settings):
        yield


class RayletWatch:
    """An idle connection to this process's raylet, which closes when that raylet ends.

    A raylet also ends by itself when its cluster's head does not come back in time, so this one
    sign covers every death of a Ray, and never a head that is only restarting.
    """

    def __init__(self) -> None:
        self._socket: socket.socket | None = None
        self._has_ended = False
        path = find(f"{_WORKER}:_global_node.raylet_socket_name")
        if type(path) is not str or os.name != "posix":
            return
        link = socket.socket(socket.AF_UNIX)
        try:
            link.connect(path)
        except OSError as error:
            link.close()
            self._has_ended = isinstance(error, ConnectionRefusedError)
        else:
            self._socket = link

    def has_ended(self) -> bool:
        if not self._has_ended and (link := self._socket) is not None:
            poll = select.poll()
            with suppress(ValueError):  # Another thread has just closed the watch.
                poll.register(link, select.POLLIN)
                # A raylet sends nothing to a client that has not registered, so this is its end.
                if poll.poll(0) and self._socket is not None:
                    self._has_ended = True
        return self._has_ended

    def close(self) -> None:
        link, self._socket = self._socket, None
        if link is not None:
            link.close()
