"""A process that tells a keeper when a driver on Ray Client has been killed.

From the cluster, a killed driver looks like one whose link is down, and that one is waited for.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress

_POLL_SECONDS, _TRYING_SECONDS = 1.0, 300.0


class LastWill:
    """Says `message` to the keeper when this process ends, unless it is revoked first."""

    def __init__(self, address: str, name: str, message: bytes) -> None:
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # A notebook's server kills the kernel's whole group.
        )
        assert process.stdin is not None
        self._pipe = process.stdin
        with suppress(OSError):
            pickle.dump((address, name, message, os.getpid()), self._pipe)
            self._pipe.flush()

    def revoke(self) -> None:
        self._process.kill()
        self.carry_out()

    def carry_out(self) -> None:
        with suppress(OSError), self._pipe:
            self._pipe.write(b"!")  # Closing would not do, as a forked child may have the pipe too.
        with suppress(RuntimeError):  # Python 3.12 starts no thread while it exits.
            threading.Thread(target=self._process.wait, name="dcesh-will", daemon=True).start()


def main() -> None:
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
