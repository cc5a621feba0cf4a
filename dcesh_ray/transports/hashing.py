"""A network's nodes start with one `PYTHONHASHSEED`, so they agree on `hash` and on sets' order."""

from __future__ import annotations

import functools
import os
import zlib

VARIABLE = "PYTHONHASHSEED"


def own_seed() -> str | None:
    seed = os.environ.get(VARIABLE, "")
    return seed if seed.isdigit() else None


@functools.cache
def _random_seed() -> str:
    return str(int.from_bytes(os.urandom(4)))


def seed_for_nodes() -> str:
    """Return the seed of the nodes that this process starts: its own, if it has one."""
    return own_seed() or _random_seed()


def seed_of_network(name: str) -> str:
    """Return a named network's seed. A device must know it before it can ask anyone."""
    return str(zlib.crc32(name.encode()))
