"""What devices and roaming drivers share, as both dial in and outlast Ray Client's sessions."""

from __future__ import annotations

import pickle
import random
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, cast


class Backoff:
    """A time that doubles with each failure, up to a limit."""

    def __init__(self, first: float, most: float) -> None:
        self.seconds, self._first, self.most = first, first, most

    def grow(self) -> None:
        self.seconds = min(2 * self.seconds, self.most)

    def reset(self) -> None:
        self.seconds = self._first


class Pause(Backoff):
    """How long to wait before dialling again."""

    def __init__(self) -> None:
        super().__init__(0.5, 8.0)

    def take(self) -> float:
        """Return the next pause. Its jitter keeps a fleet from dialling all at once."""
        # The global generator is the user's, who may have seeded it.
        seconds = self.seconds * random.SystemRandom().uniform(0.5, 1)
        self.grow()
        return seconds


class Patience(Backoff):
    """How late an answer may be. It grows on a link that is up, but too slow for it."""

    def __init__(self) -> None:
        super().__init__(10.0, 600.0)


class SideProcess:
    """A process that runs one of our modules, and exchanges pickles over its standard streams."""

    def __init__(self, module: str, first_message: Any) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # It still has a goodbye to carry after Ctrl-C, or when a notebook's group is killed.
            start_new_session=True,
        )
        self.send(first_message)

    def send(self, message: Any) -> None:
        with suppress(OSError, ValueError):  # `messages` shows that the process has ended.
            pickle.dump(message, pipe := cast(IO[bytes], self._process.stdin))
            pipe.flush()

    def messages(self) -> Iterator[Any]:
        """Yield what the process sends, until it ends."""
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(cast(IO[bytes], self._process.stdout))

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        """Close the pipes, and wait for the process to end."""
        with suppress(OSError), self._process:
            pass
