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
from dcesh_ray.sturdy import manifests
from dcesh_ray.sturdy.durable import DurableSource
from dcesh_ray.sturdy.layout import Manifest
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
        #: The classes and functions that the pickle names.
        self._named: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind in self._reducers:
            return NotImplemented if (reduce := self._reducers[kind]) is None else reduce(obj)
        if obj is restore:
            return NotImplemented
        if kind is FunctionType or issubclass(kind, type):
            self._named.append(obj)
            is_usual = obj.__module__ == "builtins" or is_importable(obj)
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

    def manifest(self) -> Manifest | None:
        """Describe the classes that have been saved. Return None if any needs our own loader."""
        named = {each for each in self._named if isinstance(each, type)}
        met = (named | self._reducers.keys()) - loaded_integrations().savers.keys()
        forms = {cls: manifests.form_of(cls) for cls in met}
        # A class that the pickle does not name could change, and no later load would know.
        if any(form is None or (form and cls not in named) for cls, form in forms.items()):
            return None
        return [
            (form, True, name_of(cls), None)
            if is_importable(cls)
            else (form, False, *self._names.check(cls))
            for cls, form in forms.items()
            if cls in named and cls.__module__ != "builtins"
        ]


def take_snapshot(name: str, value: Any, names: Names) -> Snapshot:
    """Pickle `value`, or raise the `TransferError` that names the part which is to blame."""
    try:
        (saver := _Saver(pieces := _Pieces(), names)).dump(value)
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
    snapshot = Snapshot(name_of(type(value)), pieces)
    if snapshot.is_borrowed:
        with suppress(Exception):  # A class that cannot be described only loads more slowly.
            snapshot.manifest = saver.manifest()
    return snapshot


class _FindsNames:
    names: Names

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, "restore"):
            return functools.partial(_restore, self.names)
        if self.names.is_script(module):
            return self.names.code(f"{module}:{name}")
        found = super().find_class(module, name)  # type: ignore[misc]
        # A class may have been given its `at` since it was saved.
        return Mark(found).original() if isinstance(found, Pinned) else found


class _Loader(_FindsNames, InstanceLoader):
    pass


class _CompiledLoader(_FindsNames, pickle.Unpickler):
    def suits(self, manifest: Manifest) -> bool:
        """Tell whether it would load the state just as `_Loader` does."""
        try:
            classes = [
                self.find_class(*name.split(":")) if is_imported else self.names.code(name, script)
                for _, is_imported, name, script in manifest
            ]
            forms = list(map(manifests.form_of, classes))
        except Exception:  # `_Loader` will say what is wrong.
            return False
        return forms == [form for form, *_ in manifest] and manifests.may_be_tried(classes)


def _restore(names: Names, kind: str, *fields: Any) -> Any:
    answer: Callable[..., Any] = getattr(names, kind)
    return answer(*fields)


def _loader_for(kind: Any, file: IO[bytes], names: Names) -> Any:
    loader = kind(file)
    loader.names = names
    return loader


def load_state(name: str, file: IO[bytes], names: Names, manifest: Manifest | None = None) -> Any:
    with file:
        try:
            compiled = _loader_for(_CompiledLoader, file, names)
            if manifest is not None and compiled.suits(manifest):
                # This is how a key in a cycle fails, which only our own loader can put back.
                with suppress(AttributeError):
                    return compiled.load()
                file.seek(0)
            return _loader_for(_Loader, file, names).load()
        except Exception as error:
            raise DceshError(
                f"`{name}` could not be loaded, and its save is unchanged: "
                f"{type(error).__name__}: {error}. If a class has been renamed, keep its old name "
                "too, as in `Old = New`"
            ) from error
