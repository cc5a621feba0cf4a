"""NumPy: its functions are not Python's own kind, and an array must arrive writable."""

from __future__ import annotations

from typing import Any

import numpy

from dcesh_ray.adapters.interface import Adapter

_MOST_BYTES = 2**16


def _reduce_array(array: Any) -> Any:
    # Pickle would have a read-only array arrive read-only too.
    return NotImplemented if array.flags.writeable else array.copy("K").__reduce_ex__(5)


def _fingerprint(array: Any) -> object:
    is_small = array.nbytes <= _MOST_BYTES and not array.dtype.hasobject
    return (array.shape, array.tobytes()) if is_small else None


ADAPTER = Adapter(
    function_types=frozenset({"ufunc", "_ArrayFunctionDispatcher"}),
    reducers={numpy.ndarray: _reduce_array},
    pure_modules=(r"numpy(\.(_?core|lib|linalg|fft|ma|polynomial|char|strings|emath)\b.*)?",),
    effects=r"\.(_?npyio|format|_?arrayprint|_?datasource|_utils_impl|_ufunc_config)"
    r"|\.(save|load|set_|seterr|setbuf|get_print|geterr|show_|info$)\w*$|txt$|file$|regex$|printopt",
    immutable_types=(numpy.number, numpy.bool_, numpy.datetime64, numpy.dtype),
    data_types=(numpy.ndarray, numpy.generic),
    fingerprints={numpy.ndarray: _fingerprint},
)
