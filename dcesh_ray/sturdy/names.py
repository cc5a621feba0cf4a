"""The names under which a state's classes and functions are saved, and how they are found again.

One file is `__main__` when it is run, and `app` when it is imported. A state may have been saved
under either name, and must be loaded with the copy of the file that the present program uses.
"""

from __future__ import annotations

import functools
import importlib.util
import os
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

from dcesh_ray._errors import NodeLostError
from dcesh_ray.handles.context import current_node
from dcesh_ray.handles.sturdy import make_handle
from dcesh_ray.loans.mentions import mentions_in
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.node import Node
from dcesh_ray.node.housekeeping import ask_all
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.origin import current_origin, driver_of
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.pointers import GIVEN, ClassName, FunctionInfo, ObjectInfo, Shape
from dcesh_ray.shipping import pin
from dcesh_ray.shipping.code_walk import content, walk_code, wrapped_by
from dcesh_ray.shipping.definitions import borrow_name
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy.durable import DurableSource
from dcesh_ray.sturdy.rebuilt import RebuiltSource, rebuilt

_MAIN = "__main__"
#: A detached job must not hang on a suspended driver, so a question about its script has a timeout.
_DRIVER_SECONDS = 5


def name_of(item: Any) -> str:
    return f"{item.__module__}:{item.__qualname__}"


class Names:
    """Finds classes and functions as they are now. `root` is what makes the object."""

    def __init__(self, node: Node, root: Any) -> None:
        self._node, self.root = node, root
        self._home: str = getattr(root, "__module__", None) or "builtins"
        #: Whether the object's own class was in a script when it was saved.
        self._was_root_in_script = False
        #: The names that are known to lead somewhere.
        self._checked: set[str] = set()
        #: What each saved name has led to, with the file of the script that saved it.
        self._found: dict[tuple[str, str | None], Any] = {}

    @functools.cached_property
    def _reached(self) -> dict[str, Any]:
        """Return all the code that `root` leads to, by name. Some of it cannot be imported."""

        def enter_function(function: FunctionType) -> list[Any]:
            space = function.__globals__
            names = {path[0] for path in mentions_in(function.__code__).paths if MIRROR in space}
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
            self._was_root_in_script = saved.startswith(f"{_MAIN}:")

    def _find(self, name: str, script: str | None) -> Any:
        """Return what a name means now. `script` is the file that was `__main__`, if known."""
        if (found := self._found.get((name, script))) is not None:
            return found
        module, _, path = name.partition(":")
        for each in self._modules_for(module, script):
            if (found := self._find_exactly(f"{each}:{path}")) is not None:
                self._found[name, script] = found
                return found
        raise _not_found(name)

    def _modules_for(self, saved: str, script: str | None) -> Iterator[str]:
        """Name the modules that may now be the saved one, the best first."""
        if saved != _MAIN:
            if self.is_script(saved):
                yield _MAIN
            yield saved
            return
        if script is not None and script != self.script:
            if module := self._ask_driver(_module_of, script):
                yield module
            elif _could_be(self._home, script):  # The files have moved since.
                yield self._home
        elif script is None and self._was_root_in_script:
            yield self._home
        yield _MAIN
        # A class may have moved from the script to the module that has the object's own class.
        if self._home.partition(".")[0] not in sys.stdlib_module_names:
            yield self._home

    def is_script(self, module: str) -> bool:
        """Tell whether the driver's script is this module, which an import would then run again."""
        if module == self._home or module.partition(".")[0] in sys.stdlib_module_names:
            return False
        if self.script is None or not _could_be(module, self.script):
            return False
        return not self._ask_driver(_is_other_file, module, self.script)

    def _find_exactly(self, name: str) -> Any:
        if (found := self._reached.get(name)) is not None:
            return found
        module, _, path = name.partition(":")
        with suppress(ImportError, AttributeError, KeyError, ValueError, NodeLostError):
            if module != _MAIN or is_driver(self._node.node_id):
                return pkgutil.resolve_name(name)
            first, *rest = path.split(".")
            return functools.reduce(getattr, rest, self._ask_the_script(first))
        return None

    def _ask_the_script(self, name: str) -> Any:
        if (driver := _calling_driver()) is not None:
            borrow_name(self._node, driver, name)
        return Namespaces.of(self._node).main_space(driver)[name]

    def _ask_driver(self, question: Callable[..., Any], *args: Any) -> Any:
        """Return the answer of the running call's driver, or None if there is none."""
        if is_driver(self._node.node_id) or Namespaces.of(self._node).shares_process:
            return question(self._node, *args)
        if (driver := _calling_driver()) is None:
            return None
        return ask_all(self._node, [driver], question, _DRIVER_SECONDS, args=args).get(driver)

    @functools.cached_property
    def script(self) -> str | None:
        """Return the file of the driver's script. A notebook has none."""
        driver, space = _calling_driver(), Namespaces.of(self._node).main_space(_calling_driver())
        is_mirrored = MIRROR in space and driver in (None, space[MIRROR].home)
        file: str | None = space.get("__file__") if is_mirrored else self._ask_driver(_script_file)
        return file

    def check(self, item: Any) -> tuple[str, str | None]:
        """Return a class's or function's name and script as they are saved, or raise."""
        name, is_in_script = name_of(item), item.__module__ == _MAIN
        if name not in self._checked:
            if "<lambda>" in name:
                raise TypeError("code is saved by its name, and a lambda has none")
            if not self._can_find(name, is_in_script):
                raise _not_found(name)
            self._checked.add(name)
        return name, self.script if is_in_script else None

    def _can_find(self, name: str, is_in_script: bool) -> bool:
        if "<locals>" in name or not is_in_script or name in self._reached:
            return self._find_exactly(name) is not None
        # On a named network, the name may be from the script of a driver other than the caller.
        return self._node.roster.is_named or self._ask_driver(_has_name, name) is not False

    # Each of these answers one kind of `restore`.

    def code(self, name: str, script: str | None = None) -> Any:
        found = self._find(name, script)
        return Mark(found).original() if isinstance(found, Pinned) else found

    def pinned(
        self, name: str, locus: str, retries: int, is_rebuilt: bool, script: str | None = None
    ) -> Any:
        if isinstance(found := self._find(name, script), Pinned) and Mark(found).locus == locus:
            return found
        instead = rebuilt if is_rebuilt else None
        return pin(self.code(name, script), locus, sys._getframe(), current_node, retries, instead)

    def durable(self, outline: dict[str, Any], key: str, make: Pinned) -> Any:
        return make_handle(DurableSource(self._node, key, make), _info_from(outline))

    def rebuilt(self, outline: dict[str, Any], key: str, *recipe: Any) -> Any:
        return make_handle(RebuiltSource.begin(self._node, key, *recipe), _info_from(outline))


def _not_found(name: str) -> LookupError:
    module, _, path = name.partition(":")
    return LookupError(f"`{path}` of `{module}` cannot be found by its name")


def _calling_driver() -> NodeId | None:
    return driver_of(current_origin())


def _could_be(module: str, file: str) -> bool:
    """Tell whether some entry of `sys.path` would give the file this name."""
    parts = tuple(module.split("."))
    return PurePath(os.path.splitext(file)[0]).parts[-len(parts) :] == parts


# The driver answers these.


def _script_file(node: Node) -> str | None:
    return Namespaces.of(node).module_of(vars(sys.modules[_MAIN])).file


def _is_other_file(_: Node, module: str, file: str) -> bool:
    with suppress(ImportError, ValueError):
        if (spec := importlib.util.find_spec(module)) is not None:
            return os.path.realpath(spec.origin or "") != os.path.realpath(file)
    return False


def _module_of(_: Node, file: str) -> str | None:
    for name, module in list(sys.modules.items()):
        own = vars(module).get("__file__") if type(module) is ModuleType else None
        if own and _could_be(name, file) and os.path.realpath(own) == os.path.realpath(file):
            return name
    return None


def _has_name(_: Node, name: str) -> bool:
    with suppress(AttributeError, ValueError):
        return pkgutil.resolve_name(name) is not None
    return False


def outline_of(info: ObjectInfo | FunctionInfo) -> dict[str, Any]:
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
