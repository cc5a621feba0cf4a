"""A pattern as one flat Python condition, and the expressions that its variables stand for."""

from __future__ import annotations

import ast

from dcesh_ray.compiler import syntax as py
from dcesh_ray.compiler.routines import Routine
from dcesh_ray.language.terms import Bind, Constructor, Equal, Pattern, Unpack


def take_apart(
    pattern: Pattern, subject: ast.expr, routine: Routine
) -> tuple[ast.expr | None, list[tuple[str, ast.expr]]]:
    """The test (None if anything fits), and the variables from left to right."""
    tests: list[ast.expr] = []
    bindings: list[tuple[str, ast.expr]] = []
    pending = [(pattern, subject)]
    while pending:
        pattern, value = pending.pop()
        match pattern:
            case Bind("_"):
                pass
            case Bind(name):
                bindings.append((name, value))
            case Equal(literal):
                exact = literal is None or isinstance(literal, bool)
                tests.append(
                    py.compare(value, ast.Is() if exact else ast.Eq(), ast.Constant(literal))
                )
            case Unpack(Constructor(name, 0)):
                only = routine.module.global_for("constructor", name, 0)
                tests.append(py.compare(value, ast.Is(), only))
            case Unpack():
                pending.extend(reversed(_unpack(pattern, value, tests, routine)))
    if len(tests) > 1:
        return ast.BoolOp(ast.And(), tests), bindings
    return (tests[0] if tests else None), bindings


def _unpack(
    pattern: Unpack, value: ast.expr, tests: list[ast.expr], routine: Routine
) -> list[tuple[Pattern, ast.expr]]:
    first_use = value
    if not isinstance(value, ast.Name):
        name = routine.new_variable("part").name
        first_use, value = ast.NamedExpr(py.store(name), value), py.load(name)
    shape, items = pattern.shape, pattern.items
    if isinstance(shape, Constructor):
        cls = routine.module.global_for("data_class", *shape)
        tests.append(py.compare(py.call("type", first_use), ast.Is(), cls))
        return [(item, py.field(value, n)) for n, item in enumerate(items)]
    length = ast.Constant(len(items))
    tests.append(py.call("isinstance", first_use, py.load(shape.__name__)))
    tests.append(py.compare(py.call("len", value), ast.GtE() if pattern.rest else ast.Eq(), length))
    parts: list[tuple[Pattern, ast.expr]]
    parts = [(item, py.item(value, ast.Constant(n))) for n, item in enumerate(items)]
    if pattern.rest:
        parts.append((pattern.rest, py.item(value, ast.Slice(length))))
    return parts
