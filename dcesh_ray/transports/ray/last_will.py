"""A process that tells a keeper when a driver on Ray Client has been killed.

From the cluster, a killed driver looks like one whose link is down, and that one is waited for.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
from contextlib import suppress

from dcesh_ray.transports.dialling import SideProcess

_POLL_SECONDS, _TRYING_SECONDS = 1.0, 300.0


class LastWill(SideProcess):
    """Says `message` to the keeper when this process ends, unless it is revoked first."""

    def __init__(self, address: str, name: str, message: bytes) -> None:
        super().__init__(__name__, (address, name, message, os.getpid()))

    def revoke(self) -> None:
        self.kill()
        self.carry_out()

    def carry_out(self) -> None:
        self.send(None)  # Closing would not do, as a forked child may have the pipe too.
        with suppress(RuntimeError):  # Python 3.12 starts no thread while it exits.
            threading.Thread(target=self.close, name="dcesh-will", daemon=True).start()


def main() -> None:
    os.dup2(2, 1)  # Nobody reads the pipe, so a print to it could block or fail.
    address, name, message, parent = pickle.load(sys.stdin.buffer)
    (reading := threading.Thread(target=sys.stdin.buffer.read, args=[1], daemon=True)).start()
    while reading.is_alive() and os.getppid() == parent:
        reading.join(_POLL_SECONDS)
    threading.Timer(_TRYING_SECONDS, os._exit, [0]).start()
    try:
        from dcesh_ray.transports.ray.dialer import join

        join(address, name, message, True, lambda *_: None)
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
