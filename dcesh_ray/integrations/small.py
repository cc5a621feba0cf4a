"""The integrations that take only a few lines. Each function is named after its library.

A function imports its own library, as it is called only once the user's program has done so.
"""

from __future__ import annotations

import json
import operator
from importlib.machinery import ExtensionFileLoader
from types import CodeType, ModuleType
from typing import Any

from dcesh_ray._frames import is_within
from dcesh_ray.integrations import ClassOrigin, Integration, Span


def ctypes() -> Integration:
    """Tell how array and pointer types are made, as ctypes keeps them in tables of its C code."""
    from ctypes import POINTER, Array, c_int

    def origin_of(cls: Any) -> ClassOrigin | None:
        if cls.__base__ is Array and cls._type_ * cls._length_ is cls:
            return cls._type_, operator.mul, cls._length_
        is_pointer = cls.__base__ is POINTER(c_int).__base__ and hasattr(cls, "_type_")
        if is_pointer and POINTER(cls._type_) is cls:
            return cls._type_, _pointer_type, None
        return None

    return Integration(class_origin=origin_of)


def _pointer_type(target: Any, _: None) -> Any:
    from ctypes import POINTER

    return POINTER(target)


def pyarrow() -> Integration:
    """Tell how slices cross, and point out the buffers that `broadcast` shares."""
    import pyarrow

    def span_of(buffer: Any, _: bool) -> Span | None:
        is_shareable = buffer.size and buffer.is_cpu
        return Span(buffer.address, buffer.size, buffer, _buffer_over, ()) if is_shareable else None

    def compact(data: Any) -> Any:
        if isinstance(data, pyarrow.Array):
            return pyarrow.concat_arrays([data])
        if isinstance(data, pyarrow.ChunkedArray):
            return pyarrow.chunked_array(list(map(compact, data.chunks)), data.type)
        return data.from_arrays(list(map(compact, data.columns)), schema=data.schema)

    def reduce(data: Any) -> Any:
        """Copy only its own rows of a slice, as its pickle would have the whole buffers."""
        try:
            is_a_slice = data.get_total_buffer_size() > 2 * data.nbytes + 4096
            return compact(data).__reduce__() if is_a_slice else NotImplemented
        except pyarrow.ArrowException:  # Some types cannot be measured or joined.
            return NotImplemented

    bases = pyarrow.Array, pyarrow.ChunkedArray, pyarrow.RecordBatch, pyarrow.Table
    constant = pyarrow.Buffer, pyarrow.DataType, pyarrow.Field, pyarrow.Scalar, pyarrow.Schema
    kinds = [k for k in vars(pyarrow).values() if isinstance(k, type) and issubclass(k, bases)]
    return Integration(
        reducers=dict.fromkeys(kinds, reduce),
        constant_types=frozenset(f"pyarrow.lib.{kind.__name__}" for kind in (*bases, *constant)),
        spans=dict.fromkeys((pyarrow.Buffer, pyarrow.ResizableBuffer), span_of),
    )


def _buffer_over(memory: memoryview) -> Any:
    import pyarrow

    return pyarrow.py_buffer(memory)


def pydantic() -> Integration:
    """Tell how a generic model such as `Box[int]` is made, which is by subscription."""

    def origin_of(cls: type) -> ClassOrigin | None:
        generic = vars(cls).get("__pydantic_generic_metadata__") or {}
        origin = generic.get("origin")
        return None if origin is None else (origin, operator.getitem, generic["args"])

    return Integration(class_origin=origin_of)


def sklearn() -> Integration:
    """Point out the trees that count their queries, which would otherwise conflict on a pool."""
    trees = ("_kd_tree.KDTree", "_ball_tree.BallTree")
    names = (f"sklearn.neighbors.{tree}{bits}" for tree in trees for bits in ("", "32", "64"))
    return Integration(
        scratch={"sklearn.feature_extraction.text._VectorizerMixin": ("_stop_words_id",)},
        constant_types=frozenset(names),
    )


def tokenizers() -> Integration:
    """Tell what Transformers sets on a tokenizer before each text, so that it is no conflict."""

    def are_settled(*states: bytes) -> bool:
        ours, theirs = (json.loads(state) | {"padding": 0, "truncation": 0} for state in states)
        return bool(ours == theirs)

    return Integration(settled={"tokenizers.Tokenizer": are_settled})


def tqdm() -> Integration:
    """Refuse to copy a bar: the copy would count by itself, while the user's bar stood still."""
    from tqdm.std import tqdm as bar

    return Integration(uncopyable_types=(bar,))


def scipy() -> Integration:
    """Point out the compiled solvers, which keep the function that they call in their thread."""
    return Integration(
        is_solver=_is_scipy_solver,
        pure_modules=(r"scipy\.(?!io\b|datasets\b|_lib\b).*",),
        effects=r"(?i)plot|dendrogram|rand(om)?(_\w+)?$|rvs"
        r"|\.(save|load|set_|show_|print|seterr)\w*$|backend",
    )


#: The packages of SciPy whose compiled code calls Python, and the modules in which LAPACK does.
_PACKAGES = ("scipy.integrate", "scipy.optimize", "scipy.odr", "scipy.ndimage", "scipy.stats")
_SORTING = ("scipy.linalg._decomp_schur", "scipy.linalg._decomp_qz")


def _is_scipy_solver(code: CodeType, space: dict[str, Any]) -> bool:
    module = str(space.get("__name__"))
    if not is_within(module, _PACKAGES):
        return module in _SORTING
    # Some functions reach their compiled part through an attribute, so the whole module counts.
    return any(map(_is_compiled_part_of_scipy, list(space.values())))


def _is_compiled_part_of_scipy(value: object) -> bool:
    if type(value) is not ModuleType or not value.__name__.startswith("scipy."):
        return False
    return isinstance(getattr(value, "__loader__", None), ExtensionFileLoader)
