"""Finding all that a function needs on another node: helpers, classes, globals and modules."""

from __future__ import annotations

import dis
import functools
import inspect
import re
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from dcesh_ray.handles import Live, RemoteCallable
from dcesh_ray.handles.callables import pinned_locus
from dcesh_ray.node.membership import is_driver
from dcesh_ray.serialize.classes import family_of
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import FUNCTIONS, inside
from dcesh_ray.serialize.pointers import Homebound, homebound_classes, homebound_objects
from dcesh_ray.shipping.namespaces import Binding, Namespaces, Unbound, is_of_a_module

# A function that only assigns a global uses it too: a later load must not overwrite what it stored.
_GLOBAL_OPS = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME")
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_QUOTED = re.compile(r"'([^']*)'[)\],]")
_OWN_NAMES = ("__name__", "__file__", "__builtins__", "__package__")


class Uses:
    """What `root` reaches, up to other pinned functions and to what can be imported by name."""

    def __init__(self, spaces: Namespaces, root: Any, inner: FunctionType | None) -> None:
        self.bindings: dict[int, Binding] = {}
        #: Functions that are copied, and whether the far side mirrors their module or imports it.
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
        seen: dict[int, Any] = {}
        waiting = _code_inside(root)
        while waiting:
            item = waiting.pop()
            if id(item) not in seen:
                seen[id(item)] = item
                waiting.extend(self._visit(item))

    def _visit(self, item: Any) -> Iterator[Any]:
        kind = type(item)
        if kind is Live:
            yield from _code_inside(list(vars(item).values()))
        elif issubclass(kind, RemoteCallable):
            if pinned_locus(item) is not None:
                self.pinned.append(item)
        elif kind is FunctionType:
            yield from self._visit_function(item)
        elif issubclass(kind, type):
            if not is_importable(item):
                yield from _code_inside([item.__bases__, *map(_members, vars(item).values())])
                yield from self._visit_class(item)
        elif kind is MethodType:
            yield from _code_inside([item.__func__, item.__self__])
        elif issubclass(kind, functools.partial):
            yield from _code_inside([item.func, item.args, item.keywords])
        elif kind is functools._lru_cache_wrapper:
            yield item.__wrapped__

    def _visit_class(self, cls: type) -> Iterator[Any]:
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
        # A node that has imported a module has only its own state there, and no news for others.
        is_pinned_here = space.get("__name__") == self._module and is_driver(self._spaces.node_id)
        is_mirrored = is_pinned_here or not is_of_a_module(space)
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
    """The types that its annotations name in strings, which `typing` will look up."""
    try:
        annotations = inspect.get_annotations(item).values()
    except Exception:
        return frozenset()
    texts = [a if type(a) is str else " ".join(_QUOTED.findall(repr(a))) for a in annotations]
    names = {name for text in texts for name in _NAME.findall(text)}
    return frozenset(name for name in names if _is_a_type(space.get(name)))


def _is_a_type(value: Any) -> bool:
    """Of the script's or of Python's. A locus need not have a library that is only named so."""
    kind = type(value)
    if not (
        issubclass(kind, type | RemoteCallable | ModuleType)
        or kind.__module__ in ("typing", "types")
    ):
        return False
    module = value.__name__ if kind is ModuleType else getattr(value, "__module__", "")
    return str(module).partition(".")[0] in ("__main__", *sys.stdlib_module_names)


def content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return Unbound


def _code_inside(value: Any) -> list[Any]:
    found = _inside_objects_too(value).values()
    kinds = set(map(type, found))
    code_kinds = {kind for kind in kinds if issubclass(kind, (type, RemoteCallable, *FUNCTIONS))}
    code = [item for item in found if type(item) in code_kinds] if code_kinds else []
    return [*code, *(kind for kind in kinds - code_kinds if kind.__module__ != "builtins")]


def _inside_objects_too(value: Any) -> dict[int, Any]:
    found = new = inside(value)
    while True:
        plain = {kind for kind in set(map(type, new.values())) if _is_copied_whole(kind)}
        copied = (item for key, item in new.items() if key not in homebound_objects)
        states = [vars(item) for item in copied if type(item) in plain] if plain else ()
        new = {key: item for key, item in inside(states).items() if key not in found}
        if not states:
            return found
        found.update(new)


def _is_copied_whole(kind: type) -> bool:
    """Whether pickle takes along every attribute of its instances, so that code in them counts."""
    if kind.__module__ == "builtins" or not kind.__dictoffset__ or kind in homebound_classes:
        return False
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__")
    is_usual = all(getattr(kind, hook) is getattr(object, hook) for hook in hooks)
    is_special = issubclass(kind, (type, ModuleType, RemoteCallable, Homebound))
    return kind is SimpleNamespace or (is_usual and not is_special)


def _members(member: Any) -> Any:
    if isinstance(member, property):
        return member.fget, member.fset, member.fdel
    if isinstance(member, functools.cached_property):
        return member.func
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` uses, and every name in it."""
    names = {i.argval for i in dis.get_instructions(code) if i.opname in _GLOBAL_OPS}
    attributes = set(code.co_names)
    for nested in code.co_consts:
        if isinstance(nested, CodeType):
            more_names, more_attributes = names_in(nested)
            names |= more_names
            attributes |= more_attributes
    return frozenset(names.difference(_OWN_NAMES)), frozenset(attributes)
