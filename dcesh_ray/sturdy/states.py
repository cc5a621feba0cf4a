"""An object as a pickle that names its classes and functions, and has none of their code.

What can be imported is pickled as usual. The rest, such as a script's classes and sturdy handles,
is saved as a call of `restore`, which `Names` answers when the state is loaded.
"""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, SimpleNamespace
from typing import IO, Any

from dcesh_ray._errors import DceshError, TransferError
from dcesh_ray.handles.sturdy import SturdyFunction, SturdyRef, parts_of
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.payloads import find_culprit
from dcesh_ray.serialize.pointers import ByReference, Proxy, Sturdy
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy.durable import DurableSource
from dcesh_ray.sturdy.loading import InstanceLoader
from dcesh_ray.sturdy.names import Names, name_of, outline_of
from dcesh_ray.sturdy.rebuilt import RebuiltSource
from dcesh_ray.sturdy.records import Snapshot
from dcesh_ray.sturdy.reducers import reducer_for

__all__ = ["Names", "load_state", "name_of", "restore", "take_snapshot"]


def restore(kind: str, *fields: Any) -> Any:
    """Stand in a saved pickle for a method of `Names`. Saves name this function, so it stays."""
    raise DceshError("this is the state of a durable object: open it with dc.durable(...)")


class _Pieces(list[memoryview]):
    """A file that keeps what pickle writes. Large buffers reach it uncopied."""

    def write(self, data: Any) -> None:
        self.append(pickle.PickleBuffer(data).raw())


class _Saver(pickle.Pickler):
    def __init__(self, file: _Pieces, names: Names) -> None:
        super().__init__(file, 5)
        self._names = names
        #: For each class that has been met, what reduces its instances if pickle is not to.
        self._reducers: dict[type, Callable[[Any], Any] | None] = {**loaded_integrations().savers}

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind in self._reducers:
            return NotImplemented if (reduce := self._reducers[kind]) is None else reduce(obj)
        if kind is FunctionType or issubclass(kind, type):
            is_usual = obj is restore or obj.__module__ == "builtins" or is_importable(obj)
            return NotImplemented if is_usual else (restore, ("code", *self._names.check(obj)))
        if issubclass(kind, Pinned):
            mark, (name, script) = Mark(obj), self._names.check(obj)
            return restore, ("pinned", name, mark.locus, mark.retries, mark.has_stand_in, script)
        if issubclass(kind, SturdyRef | SturdyFunction):
            source, info = parts_of(obj)
            if isinstance(source, RebuiltSource):
                return restore, ("rebuilt", outline_of(info), source.key, *source.recipe())
            assert isinstance(source, DurableSource)
            return restore, ("durable", outline_of(info), source.key, source.make)
        if issubclass(kind, Proxy | ByReference | Sturdy):
            raise TypeError("a plain pointer ends with its node, unlike a durable or rebuilt one")
        reduce = self._reducers[kind] = reducer_for(kind)
        return NotImplemented if reduce is None else reduce(obj)


def take_snapshot(name: str, value: Any, names: Names) -> Snapshot:
    """Pickle `value`, or raise the `TransferError` that names the part which is to blame."""
    try:
        _Saver(pieces := _Pieces(), names).dump(value)
    except Exception as error:
        state = value
        with suppress(Exception):
            if type(value).__getstate__ is not vars(object)["__getstate__"]:
                state = value.__getstate__()
                state = SimpleNamespace(**state)
        path, part = find_culprit("self", state, lambda v: _Saver(_Pieces(), names).dump(v))
        raise TransferError(
            f"`{name}` cannot be saved: `{path}` is a {type(part).__qualname__} ({error}). Leave "
            f"it out in `{type(value).__name__}.__getstate__`, and make it again in `__setstate__`"
        ) from None
    return Snapshot(name_of(type(value)), pieces)


class _Loader(InstanceLoader):
    names: Names

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, "restore"):
            return functools.partial(_restore, self.names)
        if self.names.is_script(module):
            return self.names.code(f"{module}:{name}")
        found = super().find_class(module, name)
        # A class may have been given its `at` since it was saved.
        return Mark(found).original() if isinstance(found, Pinned) else found


def _restore(names: Names, kind: str, *fields: Any) -> Any:
    answer: Callable[..., Any] = getattr(names, kind)
    return answer(*fields)


def load_state(name: str, file: IO[bytes], names: Names) -> Any:
    with file:
        loader = _Loader(file)
        loader.names = names
        try:
            return loader.load()
        except Exception as error:
            raise DceshError(
                f"`{name}` could not be loaded, and its save is unchanged: "
                f"{type(error).__name__}: {error}. If a class has been renamed, keep its old name "
                "too, as in `Old = New`"
            ) from error
