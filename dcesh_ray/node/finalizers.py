"""Calls from finalizers that Python's collector runs in the middle of a node's own work.

There a call cannot wait: its thread may hold the node's lock, or be the one that carries the
answer. So it is made a moment later, and the finalizer gets no result.
"""

from __future__ import annotations

import _thread
import gc
import sys
from functools import partial
from typing import Any, NoReturn

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import has_interrupted_us

# Both callbacks are written in C, as Python would drop a Ctrl-C that arrived inside a Python one.
#: This object's `args` hold the phase of the latest collection, and that phase's dict.
collection = BaseException("stop", None)
_this_thread = _thread._local()
gc.callbacks.extend([collection.__init__, partial(setattr, _this_thread)])  # type: ignore[misc]


def is_in_our_way() -> bool:
    """Say whether this call comes from a finalizer that has interrupted our own code."""
    is_here = getattr(_this_thread, "start", None) is collection.args[1]
    return is_here and has_interrupted_us(sys._getframe())


def check_may_wait(nodes_lock: Any) -> None:
    if nodes_lock._is_owned() or (collection.args[0] == "start" and is_in_our_way()):
        _refuse()


def _refuse(*_: Any) -> NoReturn:
    raise DceshError(
        "a finalizer or a signal's handler has interrupted the node's own work, and cannot "
        "wait for this remote call, which goes on later. To use its result, make the call "
        "from ordinary code"
    )


class NoResult:
    __getattr__ = __bool__ = __call__ = __iter__ = __str__ = __eq__ = __format__ = _refuse
