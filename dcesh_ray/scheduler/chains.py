"""A chain is a call with all the calls that it waits for: what one thread is in one process.

A chain's id comes last in its tuple, after the ids of the chains that wait for it. A job starts
with the negated id of the chain that submitted it, which need not wait for it.
"""

from __future__ import annotations

import itertools
import os

Chain = tuple[int, ...]

_DEEPEST = 256
# Ids must differ between processes, and `random` may be seeded alike in all.
_ids = itertools.count((int.from_bytes(os.urandom(6)) << 40) + 1)


new_id = _ids.__next__


def new_chain() -> Chain:
    return (next(_ids),)


def branch_of(chain: Chain) -> Chain:
    # The first two ids stay, as they say whose thread or job this is.
    kept = chain if len(chain) <= _DEEPEST else chain[:2] + chain[2 - _DEEPEST :]
    return (*kept, next(_ids))


def job_of(chain: Chain) -> Chain:
    return (-chain[-1], next(_ids)) if chain else new_chain()


def thread_of(chain: Chain) -> int:
    """Return the id of the thread or the job that the chain is part of."""
    return chain[chain[0] < 0]


def submitter_of(chain: Chain) -> Chain:
    return (-chain[0],) if chain and chain[0] < 0 else ()
