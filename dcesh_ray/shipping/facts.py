"""What a piece of the user's source says about its globals and its imports.

Python keeps no record of who assigned a global, or of why a module was imported. The syntax tree
is the best witness that we have.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

#: A text that names one of these may bind globals which its syntax does not show.
_TRICKS = ("globals", "exec", "vars", "setattr")


class Facts(NamedTuple):
    #: Every name that the text could bind, or None if that cannot be told.
    bound: frozenset[str] | None = None
    #: The names that it assigns with `=`, `with` or `for`.
    made: frozenset[str] = frozenset()
    #: The globals that its functions bind, and which each process therefore has for itself.
    own: frozenset[str] = frozenset()
    #: The globals that it binds once, to a number, a text or the like.
    constants: dict[str, Any] = {}  # noqa: RUF012
    #: The globals that it binds once, with a `def` or a `class` that has no decorator.
    defined: frozenset[str] = frozenset()
    #: The attributes that it assigns, as ("db", "conn") for `db.conn = ...`.
    assigns: frozenset[tuple[str, str]] = frozenset()
    #: What its top level imports, as (the name that this binds, the dotted name of the thing).
    imports: tuple[tuple[str, str], ...] = ()
    #: The names that it reads.
    read: frozenset[str] = frozenset()
    #: Whether its top level registers something with another module.
    registers: bool = False


def parse_again(text: str | bytes) -> ast.Module | None:
    """Parse a text that Python has compiled before, without warning of its bad escapes again."""
    has_escapes = "\\" in text if isinstance(text, str) else b"\\" in text
    # The filters are shared by all threads, so they are changed only where that is needed.
    with warnings.catch_warnings(action="ignore") if has_escapes else contextlib.nullcontext():
        try:
            return ast.parse(text)
        except (SyntaxError, ValueError, RecursionError):
            return None


@functools.lru_cache(maxsize=4096)
def facts_about(text: str | bytes) -> Facts:
    if (tree := parse_again(text)) is None:
        return Facts()
    bound: Counter[str] = Counter()
    made, own, read, assigns = set(), set(), set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.Name(name, ast.Load()):
                read.add(name)
            case ast.Name(name):
                made.add(name)
                bound[name] += 1
            case ast.Global(names):
                own.update(names)
            case ast.alias(name, alias):
                bound[alias or name.partition(".")[0]] += 1
            case ast.Attribute(owner, name, ast.Store()):
                assigns.add((_last_name(owner), name))
            case ast.Call(called, [owner, ast.Constant(str(name)), *_]):
                if _last_name(called) == "setattr":
                    assigns.add((_last_name(owner), name))
            case _ if isinstance(defined := getattr(node, "name", None), str):
                bound[defined] += 1
    is_tricky = "*" in bound or not read.isdisjoint(_TRICKS)
    imports = tuple(_imports(tree))
    return Facts(
        bound=None if is_tricky else frozenset(bound),
        made=frozenset(made),
        own=frozenset(own),
        constants={} if is_tricky else dict(_constants(tree, bound)),
        defined=frozenset(() if is_tricky else _definitions(tree, bound)),
        assigns=frozenset(assigns),
        imports=imports,
        read=frozenset(read),
        registers=any(_registers(each, dict(imports)) for each in _top_level(tree)),
    )


def _last_name(node: ast.AST) -> str:
    return str(getattr(node, "attr", None) or getattr(node, "id", ""))


def _first_name(node: Any) -> str:
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return str(getattr(node, "id", ""))


def _constants(tree: ast.Module, bound: Counter[str]) -> Iterator[tuple[str, Any]]:
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            if isinstance(target, ast.Name) and bound[target.id] == 1:
                with contextlib.suppress(ValueError, TypeError):
                    value = ast.literal_eval(statement.value)
                    hash(value)  # A list or a dict may have been filled since.
                    yield target.id, value


def _definitions(tree: ast.Module, bound: Counter[str]) -> Iterator[str]:
    for statement in tree.body:
        match statement:
            case ast.FunctionDef(name, decorator_list=[]) | ast.ClassDef(name, decorator_list=[]):
                yield from [name] if bound[name] == 1 else []


def _top_level(block: Any) -> Iterator[ast.stmt]:
    """Yield the statements that an import runs, leaving out those under an `if`."""
    for statement in block.body:
        yield statement
        if isinstance(statement, ast.Try | ast.With | ast.For):
            yield from _top_level(statement)


def _imports(tree: ast.Module) -> Iterator[tuple[str, str]]:
    for statement in _top_level(tree):
        match statement:
            case ast.Import(names):
                yield from ((n.asname or n.name.partition(".")[0], n.name) for n in names)
            case ast.ImportFrom(module, names, level):
                prefix = "." * level + (f"{module}." if module else "")
                yield from ((n.asname or n.name, prefix + n.name) for n in names)


def _registers(statement: ast.stmt, imported: dict[str, str]) -> bool:
    """Tell whether a statement calls an imported `register...`, or fills an imported table."""
    if isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Subscript):
        origin = imported.get(_first_name(statement.targets[0]))
        return origin is not None and origin.partition(".")[0] not in sys.stdlib_module_names
    is_expression = isinstance(statement, ast.Expr)
    for call in [statement.value] if is_expression else getattr(statement, "decorator_list", ()):  # type: ignore[attr-defined]
        origin = imported.get(_first_name(call))
        name = _last_name(getattr(call, "func", call))
        if origin and origin.partition(".")[0] != "atexit" and "register" in name.lower():
            return True
    return False


def is_setting(name: str, value: Any) -> bool:
    """Tell whether a module's global is of a kind that the loci follow when it is assigned."""
    return name.isidentifier() and not name.startswith("__") and type(value) is not ModuleType
