"""NumPy: its functions are not Python's own kind, and an array must arrive writable."""

from __future__ import annotations

import pickle
from typing import Any

import numpy

from dcesh_ray.integrations import Integration, Span

_MOST_BYTES, _SAMPLE = 2**16, 256


def _reduce_array(array: Any) -> Any:
    # Pickle would have a read-only array arrive read-only too.
    return NotImplemented if array.flags.writeable else array.copy("K").__reduce_ex__(5)


def _span_of(array: Any, may_copy: bool) -> Span | None:
    if array.dtype.hasobject or not array.nbytes or not (array.flags.forc or may_copy):
        return None
    array = array if array.flags.forc else array.copy()
    fields = array.dtype, array.shape, "C" if array.flags.c_contiguous else "F"
    return Span(array.ctypes.data, array.nbytes, array, _over, fields)


def _over(memory: memoryview, dtype: Any, shape: tuple[int, ...], order: Any) -> Any:
    return numpy.frombuffer(memory, dtype).reshape(shape, order=order)


def fingerprint(array: Any) -> object:
    """Return a value that changes when `array` does. Of a large array it has only a sample."""
    kind = array.dtype
    if array.nbytes <= _MOST_BYTES and not kind.hasobject:
        return array.shape, array.tobytes()
    if kind.hasobject or kind.names or kind.itemsize > _MOST_BYTES // _SAMPLE:
        return array.shape  # a copy of a record may differ in its padding
    # The step is odd, so that it seldom stays in one column.
    return array.shape, numpy.asarray(array).flat[:: array.size // _SAMPLE | 1].tobytes()


INTEGRATION = Integration(
    function_types=frozenset({"ufunc", "_ArrayFunctionDispatcher"}),
    reducers={numpy.ndarray: _reduce_array},
    spans={numpy.ndarray: _span_of},
    pure_modules=(r"numpy(\.(_?core|lib|linalg|fft|ma|polynomial|char|strings|emath)\b.*)?",),
    effects=r"\.(_?npyio|format|_?arrayprint|_?datasource|_utils_impl|_ufunc_config)"
    r"|\.(save|load|set_|seterr|setbuf|get_print|geterr|show_|info$)\w*$|txt$|file$|regex$|printopt",
    immutable_types=(numpy.number, numpy.bool_, numpy.datetime64, numpy.dtype),
    data_types=(numpy.ndarray, numpy.generic),
    random_types=dict.fromkeys(
        ("numpy.random._generator.Generator", "numpy.random.mtrand.RandomState"), pickle.dumps
    ),
    fingerprints={numpy.ndarray: fingerprint},
)
