"""Ends what is left of a local Ray when this process ends, however it ends."""

from __future__ import annotations

import os
import signal
import subprocess
from collections.abc import Callable


class Sweeper:
    """A shell that leads a process group, and kills that group when its input closes.

    If this process is killed, Linux ends Ray's two main processes at once. But their agents would
    then spend a minute trying to report it.
    """

    def __init__(self) -> None:
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", "read _; kill -s KILL 0"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def joining(self, prepare: Callable[[], None]) -> Callable[[], None]:
        """Extend what a child runs before its program, so that it joins the group."""

        def join_and_prepare() -> None:
            os.setpgid(0, self._shell.pid)
            # Reading the terminal then fails, where it would stop this whole background group.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTIN, signal.SIGTTOU})
            prepare()

        return join_and_prepare

    def sweep(self) -> None:
        # Not by closing the pipe, which a forked child may hold open.
        self._shell.communicate(b"\n")
