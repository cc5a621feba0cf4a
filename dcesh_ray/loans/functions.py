"""The forms of code. A copy of a function uses its own node's globals, and shares its cells."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterable
from types import CellType, CodeType, FunctionType
from typing import Any

from dcesh_ray.handles.context import current_node
from dcesh_ray.loans.forms import MISSING, Edit, Form, Look, Same, same
from dcesh_ray.loans.namespaces import Mirror, Namespaces, is_of_a_module
from dcesh_ray.loans.standard import Attributes
from dcesh_ray.loans.variables import is_users_space
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.hints import annotations_of
from dcesh_ray.serialize.identities import cached, is_importable
from dcesh_ray.serialize.kinds import is_immutable

_NAMES = ("__name__", "__qualname__", "__module__", "__doc__")
_MOST_ANNOTATIONS = 30_000
_CLOSURE, _KEYWORDS = "__closure__", "__kwdefaults__"


class Function(Attributes):
    is_code = True

    def read(self, obj: Any) -> Look:
        return {
            "__code__": obj.__code__,
            "__defaults__": obj.__defaults__,
            _KEYWORDS: tuple((obj.__kwdefaults__ or {}).items()),
            _CLOSURE: obj.__closure__,
            **vars(obj),
        }

    def is_made_from(self, look: Look, same: Same) -> bool:
        return not same(look[_CLOSURE], look[_CLOSURE])

    def write(self, obj: Any, edit: Edit) -> None:
        for name in self.gone(obj, edit):
            delattr(obj, name)
        _fill(obj, dict(edit.pairs))

    def reduce(self, obj: Any, look: Look) -> Any:
        spaces = Namespaces.of(current_node())
        if is_as_imported(obj, spaces):
            return original, (obj.__module__, obj.__qualname__)
        return copy_of(obj, look, spaces)


def copy_of(function: FunctionType, look: Look, spaces: Namespaces) -> tuple[Any, ...]:
    """Tell pickle how to copy a function, but not its globals."""
    space = function.__globals__
    is_mirrored = not is_of_a_module(space) or space["__name__"] in spaces.mirrored
    home = Mirror(spaces.module_of(space)) if is_mirrored else space["__name__"]
    names = {name: getattr(function, name) for name in _NAMES}
    state = look | names | {"__annotations__": _annotations(function)}
    return make_function, (look["__code__"], home, look[_CLOSURE] or ()), state, None, None, _fill


def _annotations(function: FunctionType) -> dict[str, Any]:
    try:
        if annotations := annotations_of(function):
            Packer(current_node().endpoint, annotations, most=_MOST_ANNOTATIONS).pack()
    except Exception:  # Annotations are no reason for a call to fail.
        return {}
    return annotations


def make_function(code: CodeType, home: Any, cells: tuple[CellType, ...]) -> FunctionType:
    space = vars(importlib.import_module(home)) if isinstance(home, str) else home
    return FunctionType(code, space, closure=cells)


def _fill(function: FunctionType, state: dict[str, Any]) -> None:
    for name, value in state.items():
        if name != _CLOSURE:
            setattr(function, name, (dict(value) or None) if name == _KEYWORDS else value)


def is_as_imported(function: Any, spaces: Namespaces) -> bool:
    """Tell whether an import would make a function that is as good as this one."""
    if not is_importable(function) or function.__module__ in spaces.mirrored:
        return False
    return type(function) is not FunctionType or is_unaltered(function, function.__qualname__)


def is_unaltered(function: FunctionType, name: str) -> bool:
    """Tell whether a function is what its module's text defines under `name`, with no state."""
    code, space = function.__code__, function.__globals__
    is_generated = code.co_filename.startswith("<") and is_of_a_module(space)
    if is_generated or not is_users_space(space):
        return function.__qualname__ == name
    has_cells = any(each not in ("__class__", "__classdict__") for each in code.co_freevars)
    own = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    is_stateless = not has_cells and is_immutable((*own, *vars(function).values()))
    return code.co_qualname == name and is_stateless


def original(module: str, name: str) -> Any:
    """Return what this node's import has bound to a name, whatever has been put there since."""
    __import__(module)
    found: Any = sys.modules[module]
    originals = Namespaces.of(current_node()).originals
    for part in name.split("."):
        place = found if isinstance(found, type) else id(vars(found))
        own = originals.get((place, part), MISSING)
        found = getattr(found, part) if own is MISSING else getattr(own, "__func__", own)
    return found


class Cached(Attributes):
    """The form of a function under `functools.cache`. Each node fills a cache of its own."""

    is_code = True

    def read(self, obj: Any) -> Look:
        return {"__wrapped__": obj.__wrapped__}

    def reduce(self, obj: Any, look: Look) -> Any:
        if is_as_imported(obj, Namespaces.of(current_node())):
            return original, (obj.__module__, obj.__qualname__)
        return cached, (obj.__wrapped__, obj.cache_parameters())


class Class(Form):
    """The form of a class of the user's. Its attributes are variables."""

    is_code = True

    def read(self, obj: Any) -> Look:
        return (*obj.__bases__, type(obj))

    def parts(self, look: Look) -> Iterable[Any]:
        return look  # type: ignore[no-any-return]

    def has_changed(self, obj: Any, look: Look) -> bool:
        return False

    def reduce(self, obj: Any, look: Look) -> Any:
        return (original, (obj.__module__, obj.__qualname__)) if is_importable(obj) else None


class Marked(Form):
    """The form of a pinned function. Its look is its edition, and the variables that it captures.

    A new edition has new code, so other nodes get the function again.
    """

    is_code = True

    def read(self, obj: Any) -> Look:
        return obj.__dcesh_look__()

    def parts(self, look: Look) -> Iterable[Any]:
        return look[1]  # type: ignore[no-any-return]

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        return () if old is not None and self.is_remade(old, new) else None

    def is_remade(self, old: Look, new: Look) -> bool:
        return old[0] is not new[0]


FUNCTION, CACHED, CLASS, MARKED = Function(), Cached(), Class(), Marked()
