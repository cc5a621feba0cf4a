"""NumPy: its functions are not Python's own kind, and an array must arrive writable."""

from __future__ import annotations

from typing import Any

import numpy

from dcesh_ray.adapters.interface import Adapter


def _reduce_array(array: Any) -> Any:
    # Pickle would have a read-only array arrive read-only too.
    return NotImplemented if array.flags.writeable else array.copy("K").__reduce_ex__(5)


ADAPTER = Adapter(
    function_types=frozenset({"ufunc", "_ArrayFunctionDispatcher"}),
    reducers={numpy.ndarray: _reduce_array},
)
