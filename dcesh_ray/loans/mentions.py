"""Reads from a function's code which globals it can use, and which attributes of those."""

from __future__ import annotations

import dis
import functools
import inspect
import re
import sys
from collections.abc import Iterator
from types import CodeType, ModuleType
from typing import Any, NamedTuple

#: A global's name, and the attributes that are then read from it, as in `settings.db.url`.
Path = tuple[str, ...]

#: This name stands for all the names of a namespace.
EVERY = "*"

_READING = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_BINDING = ("STORE_GLOBAL", "DELETE_GLOBAL")
_OWN_NAMES = frozenset({"__name__", "__file__", "__builtins__", "__package__"})
#: Code that calls one of these can use globals that it does not name.
_SEEING_ALL = frozenset({"globals", "eval", "exec"})
_RUN_AT_ONCE = ("<listcomp>", "<setcomp>", "<dictcomp>")
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR | inspect.CO_COROUTINE
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_QUOTED = re.compile(r"'([^']*)'[)\],]")


class Mentions(NamedTuple):
    paths: frozenset[Path]
    #: The paths whose values it does more with than call them.
    held: frozenset[Path]
    #: The paths that can still be used when it has returned: by a closure, a class or a generator.
    lasting: frozenset[Path]
    #: What it imports: a module's name, with a dot in front for each level, and a name in that.
    imports: frozenset[tuple[str, str]]
    assigns_captured: bool


@functools.lru_cache(maxsize=4096)
def mentions_in(code: CodeType) -> Mentions:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    found = list(_paths(steps))
    paths, held = {path for path, _ in found}, {path for path, is_called in found if not is_called}
    has_modules = any(path[0] == "__import__" or path[:2] == ("sys", "modules") for path in paths)
    finds_own_module = has_modules and "__name__" in code.co_names
    if finds_own_module or any(path[0] in _SEEING_ALL for path in paths):
        paths.add((EVERY,))
    imports = set(_imports(steps))
    lasting: set[Path] = set()
    assigns = any(step.opname in ("STORE_DEREF", "DELETE_DEREF") for step in steps)
    for nested in code.co_consts:
        if isinstance(nested, CodeType):
            inner = mentions_in(nested)
            paths |= inner.paths
            held |= inner.held
            lasting |= inner.lasting if nested.co_name in _RUN_AT_ONCE else inner.paths
            imports |= inner.imports
            assigns = assigns or inner.assigns_captured
    lasting = paths if code.co_flags & _SUSPENDS else lasting
    return Mentions(
        frozenset(paths), frozenset(held), frozenset(lasting), frozenset(imports), assigns
    )


def _paths(steps: list[dis.Instruction]) -> Iterator[tuple[Path, bool]]:
    """Yield each use of a global, and whether that use only calls it."""
    for index, step in enumerate(steps):
        if step.opname in _BINDING and step.argval not in _OWN_NAMES:
            yield (step.argval,), False
        elif step.opname in _READING and step.argval not in _OWN_NAMES:
            path = [step.argval]
            is_called = step.opname == "LOAD_GLOBAL" and bool((step.arg or 0) & 1)
            for after in steps[index + 1 : index + 64]:
                if after.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR", "DELETE_ATTR"):
                    path.append(after.argval)
                    is_called = is_called or _loads_method(after)
                # `settings.count += 1` copies the module on the stack before it reads the count.
                if after.opname != "LOAD_ATTR" and (after.opname, after.arg) != ("COPY", 1):
                    break
            yield tuple(path), is_called


def _loads_method(step: dis.Instruction) -> bool:
    has_flag = sys.version_info >= (3, 12) and step.opname == "LOAD_ATTR"
    return step.opname == "LOAD_METHOD" or (has_flag and bool((step.arg or 0) & 1))


def _imports(steps: list[dis.Instruction]) -> Iterator[tuple[str, str]]:
    for index, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, names = steps[index - 2].argval, steps[index - 1].argval
            module = "." * level + step.argval
            yield from ((module, name) for name in names or [EVERY])
            if not names and "." in module:  # `import a.b` binds `a`.
                yield module.partition(".")[0], EVERY


def annotated_names(item: Any, space: dict[str, Any], kinds: tuple[type, ...]) -> set[str]:
    """Name the types that annotations give as strings, which `typing` will look up.

    Beside classes, modules and `typing`'s own objects, instances of `kinds` count as types.
    """
    try:
        annotations = inspect.get_annotations(item).values()
    except Exception:
        return set()
    texts = [a if type(a) is str else " ".join(_QUOTED.findall(repr(a))) for a in annotations]
    names = {name for text in texts for name in _NAME.findall(text)}
    return {name for name in names if _is_a_type(space.get(name), kinds)}


def _is_a_type(value: Any, kinds: tuple[type, ...]) -> bool:
    """Tell whether it is a type of the script's or of Python's.

    A locus need not have a library that only an annotation names.
    """
    kind = type(value)
    if not (issubclass(kind, (type, ModuleType, *kinds)) or kind.__module__ in ("typing", "types")):
        return False
    module = value.__name__ if kind is ModuleType else getattr(value, "__module__", "")
    return str(module).partition(".")[0] in ("__main__", *sys.stdlib_module_names)
