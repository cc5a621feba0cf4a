"""Finding all that a function needs on another node: helpers, classes, globals and modules."""

from __future__ import annotations

import gc
import inspect
import re
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

from dcesh_ray.handles import Live, RemoteCallable
from dcesh_ray.handles.callables import pinned_locus
from dcesh_ray.node.membership import is_driver
from dcesh_ray.serialize.classes import family_of
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import FUNCTIONS, inside, way_into_container
from dcesh_ray.serialize.pointers import Homebound, homebound_classes, homebound_objects
from dcesh_ray.serialize.walk import LEAF, Way, walk
from dcesh_ray.shipping.code_walk import content, names_in, walk_code, wrapped_by
from dcesh_ray.shipping.namespaces import Binding, Namespaces, is_of_a_module

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_QUOTED = re.compile(r"'([^']*)'[)\],]")


class Uses:
    """What `root` reaches, up to other pinned functions and to what can be imported by name."""

    def __init__(self, spaces: Namespaces, root: Any, inner: FunctionType | None) -> None:
        self.bindings: dict[int, Binding] = {}
        #: The functions that are copied. True means that the far side mirrors the module of one,
        #: and False that it imports the module.
        self.copied: dict[FunctionType, bool] = {}
        self.pinned: list[Any] = []
        self.submodules: dict[str, ModuleType] = {}
        #: What the methods of a nested class capture, which crosses as arguments do.
        self.captured: dict[int, Any] = {}
        #: The classes that hear of their subclasses, and how many they have.
        self.families: list[tuple[type, int]] = []
        self._spaces = spaces
        self._inner = inner
        self._root = root
        self._module = None if is_importable(root) else getattr(inner or root, "__module__", None)
        walk_code([root], self._visit_function, self._visit_class, lambda _: self._visit_other)

    def _visit_other(self, item: Any) -> list[Any]:
        if type(item) is Live:
            return list(vars(item).values())
        if not issubclass(type(item), RemoteCallable):
            return [*wrapped_by(item), *_code_inside(item)]
        if pinned_locus(item) is not None:
            self.pinned.append(item)
        return []

    def _visit_class(self, cls: type) -> Iterator[Any]:
        if is_importable(cls):
            return
        yield from (*cls.__bases__, *vars(cls).values())
        if "__init_subclass__" in vars(cls) or not is_importable(type(cls)):
            self.families.append((cls, len(family_of(cls))))
        yield type(cls)
        own = (m.__globals__ for m in vars(cls).values() if type(m) is FunctionType)
        imported = getattr(sys.modules.get(cls.__module__), "__dict__", {})
        space = next((s for s in own if s.get("__name__") == cls.__module__), imported)
        if space and not is_of_a_module(space):
            yield from self._visit_globals(space, _annotated_names(cls, space), frozenset())

    def _visit_function(self, function: FunctionType) -> Iterator[Any]:
        space = function.__globals__
        # A node that has imported a module has only its own state there, which others must not get.
        is_pinned_here = space.get("__name__") == self._module and is_driver(self._spaces.node_id)
        is_mirrored = (is_pinned_here and not self._spaces.shares_process) or not is_of_a_module(
            space
        )
        if "__dcesh__" in space or (not is_mirrored and is_importable(function)):
            return
        self.copied[function] = is_mirrored
        cells = [] if function is self._inner else list(map(content, function.__closure__ or ()))
        if isinstance(self._root, type) and function.__code__.co_qualname.startswith(
            self._root.__qualname__ + "."
        ):
            # From Python 3.14 a class's annotations are a function, which captures all its members.
            named = zip(function.__code__.co_freevars, cells, strict=False)
            self.captured.update(inside([cell for name, cell in named if name != "__classdict__"]))
        own = [cells, function.__defaults__, function.__kwdefaults__, vars(function)]
        yield from (
            item
            for item in _code_inside(own)
            if not (id(item) in self.captured and issubclass(type(item), FUNCTIONS))
        )
        if not is_mirrored:
            return
        names, attributes = names_in(function.__code__)
        yield from self._visit_globals(space, names | _annotated_names(function, space), attributes)

    def _visit_globals(
        self, space: dict[str, Any], names: frozenset[str], attributes: frozenset[str]
    ) -> Iterator[Any]:
        for name in names:
            binding = self._spaces.binding(space, name)
            self.bindings[id(binding)] = binding
            if binding.code is None:
                binding.code = _code_inside(binding.value)
            yield from binding.code
            if isinstance(binding.value, ModuleType):
                self._find_submodules(binding.value.__name__, attributes)

    def _find_submodules(self, package: str, attributes: frozenset[str]) -> None:
        # `import a.b` binds only `a`, and importing `a` on the far side need not bring `b`.
        for name in (f"{package}.{attribute}" for attribute in attributes):
            if name in sys.modules and name not in self.submodules:
                self.submodules[name] = sys.modules[name]
                self._find_submodules(name, attributes)


def _annotated_names(item: Any, space: dict[str, Any]) -> frozenset[str]:
    """Name the types that annotations give as strings, which `typing` will look up."""
    try:
        annotations = inspect.get_annotations(item).values()
    except Exception:
        return frozenset()
    texts = [a if type(a) is str else " ".join(_QUOTED.findall(repr(a))) for a in annotations]
    names = {name for text in texts for name in _NAME.findall(text)}
    return frozenset(name for name in names if _is_a_type(space.get(name)))


def _is_a_type(value: Any) -> bool:
    """Tell whether it is a type of the script's or of Python's.

    A locus need not have a library that only an annotation names.
    """
    kind = type(value)
    if not (
        issubclass(kind, type | RemoteCallable | ModuleType)
        or kind.__module__ in ("typing", "types")
    ):
        return False
    module = value.__name__ if kind is ModuleType else getattr(value, "__module__", "")
    return str(module).partition(".")[0] in ("__main__", *sys.stdlib_module_names)


def _code_inside(value: Any) -> list[Any]:
    """List the code that a copy of `value` takes along, and the classes of its objects."""
    found = walk([value], _way_into_copy).values()
    kinds = set(map(type, found))
    code_kinds = {kind for kind in kinds if issubclass(kind, (type, RemoteCallable, *FUNCTIONS))}
    code = [item for item in found if type(item) in code_kinds] if code_kinds else []
    return [*code, *(kind for kind in kinds - code_kinds if kind.__module__ != "builtins")]


def _way_into_copy(kind: type) -> Way:
    way = way_into_container(kind)
    if not _is_copied_whole(kind):
        return way

    def parts(item: Any) -> list[Any]:
        attributes = [] if id(item) in homebound_objects else [vars(item)]
        if way is LEAF:
            return attributes
        return [*attributes, *(way(item) if callable(way) else gc.get_referents(item))]

    return parts


def _is_copied_whole(kind: type) -> bool:
    """Tell whether pickle takes along every attribute of an instance, and so the code in them."""
    if kind.__module__ == "builtins" or not kind.__dictoffset__ or kind in homebound_classes:
        return False
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__")
    is_usual = all(getattr(kind, hook) is getattr(object, hook) for hook in hooks)
    is_special = issubclass(kind, (type, ModuleType, RemoteCallable, Homebound))
    return kind is SimpleNamespace or (is_usual and not is_special)
