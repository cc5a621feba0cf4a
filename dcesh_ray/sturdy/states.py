"""An object as a pickle that names its classes and functions, and has none of their code.

What can be imported is pickled as usual. The rest, such as a script's classes and sturdy handles,
is saved as a call of `restore`, which `Names` answers when the state is loaded.
"""

from __future__ import annotations

import functools
import pickle
import pkgutil
import sys
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, SimpleNamespace
from typing import IO, Any

from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray.handles.context import current_node
from dcesh_ray.handles.sturdy import SturdyFunction, SturdyRef, make_handle, parts_of
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node import Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.messages import drivers_on
from dcesh_ray.scheduler import current_task
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.payloads import find_culprit
from dcesh_ray.serialize.pointers import (
    GIVEN,
    ByReference,
    ClassName,
    FunctionInfo,
    ObjectInfo,
    Proxy,
    Shape,
    Sturdy,
)
from dcesh_ray.shipping import pin
from dcesh_ray.shipping.code_walk import content, names_in, walk_code, wrapped_by
from dcesh_ray.shipping.definitions import fetch_globals
from dcesh_ray.shipping.namespaces import Namespaces
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy.durable import DurableSource
from dcesh_ray.sturdy.rebuilt import RebuiltSource, rebuilt
from dcesh_ray.sturdy.records import Snapshot


def restore(kind: str, *fields: Any) -> Any:
    """Stand in a saved pickle for a method of `Names`. Saves name this function, so it stays."""
    raise DceshError("this is the state of a durable object: open it with dc.durable(...)")


def name_of(item: Any) -> str:
    return f"{item.__module__}:{item.__qualname__}"


class Names:
    """Finds classes and functions as they are now. `root` is what makes the object."""

    def __init__(self, node: Node, root: Any) -> None:
        self._node, self.root = node, root

    @functools.cached_property
    def _reached(self) -> dict[str, Any]:
        """Return all the code that `root` leads to, by name. Some of it cannot be imported."""

        def enter_function(function: FunctionType) -> list[Any]:
            space = function.__globals__
            names = names_in(function.__code__)[0] if MIRROR in space else ()
            cells = map(content, function.__closure__ or ())
            return [*cells, *map(space.get, names), *wrapped_by(function)]

        def enter_class(cls: type) -> list[Any]:
            return [] if is_importable(cls) else [*vars(cls).values(), *cls.__bases__]

        found = walk_code([self.root], enter_function, enter_class).values()
        code = [each for each in found if issubclass(type(each), type | FunctionType | Pinned)]
        return {name_of(each): each for each in reversed(code)}

    def adopt(self, saved: str) -> None:
        """Let `root` stand for the saved class of its name, which may have been in another file."""
        if isinstance(self.root, type) and saved.replace(":", ".").endswith(
            "." + self.root.__name__
        ):
            self._reached[saved] = self.root

    def _find(self, name: str) -> Any:
        if (found := self._reached.get(name)) is not None:
            return found
        module, _, path = name.partition(":")
        with suppress(ImportError, AttributeError, KeyError, ValueError, NodeLostError):
            if module != "__main__" or is_driver(self._node.node_id):
                return pkgutil.resolve_name(name)
            first, *rest = path.split(".")
            return functools.reduce(getattr, rest, self._ask_the_script(first))
        raise LookupError(f"`{path}` of `{module}` cannot be found by its name")

    def _ask_the_script(self, name: str) -> Any:
        task = current_task()
        driver = next(reversed(drivers_on(() if task is None else task.owner.trail)), None)
        if driver is not None:
            with suppress(NodeLostError):
                fetch_globals(self._node, driver, name)
        return Namespaces.of(self._node).main_space(driver)[name]

    def check(self, item: Any) -> str:
        """Return the name under which a class or function is saved, or raise if it has none."""
        name = name_of(item)
        if "<lambda>" in name:
            raise TypeError("code is saved by its name, and a lambda has none")
        # Asking the driver for a script's name would cost a call, so those are taken on trust.
        if "<locals>" in name or item.__module__ != "__main__":
            self._find(name)
        return name

    # Each of these answers one kind of `restore`.

    def code(self, name: str) -> Any:
        found = self._find(name)
        return Mark(found).original() if isinstance(found, Pinned) else found

    def pinned(self, name: str, locus: str, retries: int, is_rebuilt: bool) -> Any:
        if isinstance(found := self._find(name), Pinned) and Mark(found).locus == locus:
            return found
        instead = rebuilt if is_rebuilt else None
        return pin(self.code(name), locus, sys._getframe(), current_node, retries, instead)

    def durable(self, outline: dict[str, Any], key: str, make: Pinned) -> Any:
        return make_handle(DurableSource(self._node, key, make), _info_from(outline))

    def rebuilt(self, outline: dict[str, Any], key: str, *recipe: Any) -> Any:
        return make_handle(RebuiltSource.begin(self._node, key, *recipe), _info_from(outline))


def _outline_of(info: ObjectInfo | FunctionInfo) -> dict[str, Any]:
    """Describe a handle's object in built-in values, so that it loads without asking the object."""
    if isinstance(info, FunctionInfo):
        return {"function": info.name, "is_async": info.is_async}
    shape = info.shape
    return {
        "classes": [(each.module, each.qualified_name) for each in shape.lineage],
        "name": shape.type_name,
        "methods": list(shape.methods),
        "async_methods": list(shape.async_methods),
        "pattern": shape.pattern,
    }


def _info_from(outline: dict[str, Any]) -> ObjectInfo | FunctionInfo:
    if "function" in outline:
        return FunctionInfo(outline["function"], outline["function"], None, outline["is_async"])
    lineage = tuple(ClassName(module, name, None) for module, name in outline["classes"])
    methods, awaited = dict.fromkeys(outline["methods"], -1), tuple(outline["async_methods"])
    shape = Shape(outline["name"], lineage, methods, awaited, True, outline["pattern"])
    return ObjectInfo(shape, GIVEN, 0)


class _Pieces(list[memoryview]):
    """A file that keeps what pickle writes. Large buffers reach it uncopied."""

    def write(self, data: Any) -> None:
        self.append(pickle.PickleBuffer(data).raw())


class _Saver(pickle.Pickler):
    def __init__(self, file: _Pieces, names: Names) -> None:
        super().__init__(file, 5)
        self._names, self._savers = names, loaded_integrations().savers

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is FunctionType or issubclass(kind, type):
            is_usual = obj is restore or obj.__module__ == "builtins" or is_importable(obj)
            return NotImplemented if is_usual else (restore, ("code", self._names.check(obj)))
        if issubclass(kind, Pinned):
            mark = Mark(obj)
            fields = self._names.check(obj), mark.locus, mark.retries, mark.has_stand_in
            return restore, ("pinned", *fields)
        if issubclass(kind, SturdyRef | SturdyFunction):
            source, info = parts_of(obj)
            if isinstance(source, RebuiltSource):
                return restore, ("rebuilt", _outline_of(info), source.key, *source.recipe())
            assert isinstance(source, DurableSource)
            return restore, ("durable", _outline_of(info), source.key, source.make)
        if issubclass(kind, Proxy | ByReference | Sturdy):
            raise TypeError("a plain pointer ends with its node, unlike a durable or rebuilt one")
        return self._savers[kind](obj) if kind in self._savers else NotImplemented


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


class _Loader(pickle.Unpickler):
    names: Names

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, "restore"):
            return functools.partial(_restore, self.names)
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
