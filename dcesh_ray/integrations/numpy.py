"""NumPy: its functions are not Python's own kind, and an array's changes are in its memory."""

from __future__ import annotations

import hashlib
import operator
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy

from dcesh_ray._cpython import is_same_memory
from dcesh_ray.integrations import Integration, Span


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


def _plain(array: Any) -> Any:
    return array if type(array) is numpy.ndarray else numpy.ndarray.view(array, numpy.ndarray)


def _bits(array: Any) -> Any:
    """View each element as its bits, so that a NaN equals itself."""
    size = array.itemsize
    return array.view(f"u{size}" if size in (1, 2, 4, 8) else f"V{size}")


def _differences(old: Any, new: Any) -> Any:
    """Tell for each element whether it has changed."""
    if old.dtype.names:  # The padding between a record's fields is not copied.
        fields = (_differences(old[name], new[name]) for name in old.dtype.names)
        return numpy.any([each.reshape(*old.shape, -1).any(-1) for each in fields], 0)
    if old.dtype.kind == "O":
        found = numpy.fromiter(map(operator.is_not, old.flat, new.flat), bool, old.size)
        return found.reshape(old.shape)
    return numpy.asarray(old != new if old.dtype.hasobject else _bits(old) != _bits(new))


def _is_bare(array: Any) -> bool:
    """Tell whether its memory has its elements and nothing else."""
    return not (array.dtype.hasobject or array.dtype.names)


class _Elements:
    plain: type = numpy.ndarray

    def copy(self, array: Any) -> Any:
        return _plain(array).copy("K")

    def over(self, array: Any, buffers: dict[int, Any]) -> Any:
        buffer = buffers.get(array.__array_interface__["data"][0])
        if buffer is None or not array.flags.forc or memoryview(buffer).nbytes != array.nbytes:
            return None
        return _over(buffer, array.dtype, array.shape, "C" if array.flags.c_contiguous else "F")

    def size(self, array: Any) -> int:
        return int(array.nbytes)

    def on_host(self, array: Any) -> Any:
        return _plain(array)

    def is_bare(self, array: Any) -> bool:
        return type(array) is numpy.ndarray and not array.dtype.hasobject

    def objects_in(self, array: Any) -> Sequence[Any]:
        return list(array.flat) if array.dtype.kind == "O" else ()

    def are_same(self, old: Any, new: Any, places: Any = None) -> bool:
        new = _plain(new)
        if old.shape != new.shape or old.dtype != new.dtype:
            return False
        if places is not None:
            old, new = old.flat[places], new.flat[places]
        if _is_bare(old) and old.nbytes < 2**12:
            return bool(old.tobytes() == new.tobytes())
        if _is_bare(old) and old.flags.forc and old.strides == new.strides:
            one, other = (each.__array_interface__["data"][0] for each in (old, new))
            return is_same_memory(one, other, old.nbytes)
        return not (old.nbytes and _differences(old, new).any())

    def places(self, old: Any, new: Any) -> Any:
        if old.shape != new.shape or old.dtype != new.dtype:
            return None
        changed = _differences(old, new).ravel()
        count = numpy.count_nonzero(changed)
        if count == changed.size:
            return None
        # A mask is smaller than the indexes once a good part of the array has changed.
        return changed if 8 * count > changed.size else numpy.flatnonzero(changed)

    def take(self, array: Any, places: Any) -> Any:
        return array if places is None else array.flat[places]

    def digest(self, array: Any, places: Any) -> bytes:
        try:
            values = numpy.ascontiguousarray(self.take(_plain(array), places))
        except IndexError:
            return b""
        if values.dtype.kind == "O":  # Such an array always has a look to compare with.
            return b""
        is_bare = _is_bare(values) and values.nbytes
        data: Any = values.reshape(-1).view("u1") if is_bare else pickle.dumps(values.tolist())
        return hashlib.sha256(data).digest()

    def refusal(self, array: Any, places: Any, values: Any) -> str | None:
        if not array.flags.writeable:
            return "the caller's array is read-only"
        if values.dtype != array.dtype or (places is None and values.size != array.size):
            return "the array's size or type was changed in place"
        return None

    def put(self, array: Any, places: Any, values: Any) -> None:
        if places is not None:
            _plain(array).flat[places] = values
            return
        if array.shape != values.shape:
            array.shape = values.shape
        _plain(array)[...] = values

    def edited(self, copy: Any, places: Any, values: Any) -> Any:
        if places is None:
            return values
        self.put(copy := copy.copy("K"), places, values)
        return copy

    def attributes(self, array: Any) -> dict[str, Any]:
        return {}

    def assign(self, array: Any, attributes: dict[str, Any], gone: Sequence[str] = ()) -> None:
        pass

    def reduce(self, array: Any, copy: Any, attributes: dict[str, Any]) -> Any:
        is_reusable = type(array) is numpy.ndarray and copy is not None
        return copy.__reduce_ex__(5) if is_reusable else None


def _assign_masked(array: Any, other: Any) -> None:
    array.data[...], array.mask, array.fill_value = other.data, other.mask, other.fill_value


_USUAL_ERRORS: dict[str, Any] = {
    "divide": "warn",
    "over": "warn",
    "under": "ignore",
    "invalid": "warn",
}


class _ErrorState:
    def read(self) -> dict[str, Any]:
        state = numpy.geterr()
        return {} if state == _USUAL_ERRORS else dict(state.items() - _USUAL_ERRORS.items())

    def write(self, settings: dict[str, Any]) -> Callable[[], object]:
        # Unlike `seterr`, leaving the block leaves no trace in the context.
        block = numpy.errstate(**_USUAL_ERRORS | settings)
        block.__enter__()
        return partial(block.__exit__, None, None, None)


INTEGRATION = Integration(
    passed_mode=_ErrorState(),
    function_types=frozenset({"ufunc", "_ArrayFunctionDispatcher"}),
    reducers={numpy.ndarray: _reduce_array},
    spans={numpy.ndarray: _span_of, numpy.memmap: _span_of},
    pure_modules=(r"numpy(\.(_?core|lib|linalg|fft|ma|polynomial|char|strings|emath)\b.*)?",),
    effects=r"\.(_?npyio|format|_?arrayprint|_?datasource|_utils_impl|_ufunc_config)"
    r"|\.(save|load|set_|seterr|setbuf|get_print|geterr|show_|info$)\w*$|txt$|file$|regex$|printopt",
    immutable_types=(numpy.number, numpy.bool_, numpy.datetime64, numpy.dtype),
    data_types=(numpy.ndarray, numpy.generic),
    elements={numpy.ndarray: _Elements()},
    wholes={numpy.ma.MaskedArray: _assign_masked},
)
