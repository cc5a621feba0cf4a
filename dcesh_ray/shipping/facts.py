"""What a piece of the user's source says about its imports.

Python keeps no record of why a module was imported. The syntax tree is the best witness we have.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple


class Facts(NamedTuple):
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
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    read = frozenset(name.id for name in names if isinstance(name.ctx, ast.Load))
    imports = tuple(_imports(tree))
    return Facts(imports, read, any(_registers(each, dict(imports)) for each in _top_level(tree)))


def _last_name(node: ast.AST) -> str:
    return str(getattr(node, "attr", None) or getattr(node, "id", ""))


def _first_name(node: Any) -> str:
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return str(getattr(node, "id", ""))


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
