"""A pattern as one flat Python condition, and the statements that set its variables."""

from __future__ import annotations

import ast

from dcesh_ray.language.compiler import python_ast as py
from dcesh_ray.language.compiler.routines import Routine, Variable
from dcesh_ray.language.syntax.terms import Bind, Constructor, Equal, Pattern, Span, Unpack


def insist(
    pattern: Pattern, subject: ast.expr, routine: Routine, span: Span
) -> tuple[list[ast.stmt], list[Variable]]:
    """Match a pattern that must fit, as the last arm's must.

    Return statements that set its variables or else raise, and the list of those variables.
    """
    fail = routine.module.at(span, ast.Expr(py.call("no_arm", subject)))
    if isinstance(pattern, Unpack) and pattern.shape is tuple:
        names = [item.name for item in pattern.items if isinstance(item, Bind)]
        if len(names) == len(pattern.items):
            # In `let (a, b) = pair`, Python's own unpacking checks the length at no extra cost.
            targets = [routine.new_variable(name) for name in names]
            exact = py.compare(py.call("type", subject), ast.Is(), py.load("tuple"))
            fits = ast.BoolOp(ast.Or(), [exact, py.call("isinstance", subject, py.load("tuple"))])
            unpack = py.assign_all([target.name for target in targets], subject)
            handler = ast.ExceptHandler(py.load("ValueError"), None, [fail])
            return (
                [ast.If(py.negation(fits), [fail], []), ast.Try([unpack], [handler], [], [])],
                [target for target, name in zip(targets, names, strict=True) if name != "_"],
            )
    test, statements, variables = take_apart(pattern, subject, routine)
    if test is not None:
        statements.insert(0, routine.module.at(span, ast.If(py.negation(test), [fail], [])))
    return statements, variables


def take_apart(
    pattern: Pattern, subject: ast.expr, routine: Routine
) -> tuple[ast.expr | None, list[ast.stmt], list[Variable]]:
    """Match a pattern that may not fit.

    Return the test (None if anything fits), the statements that set the pattern's variables once
    the test has passed, and the list of those variables.
    """
    tests: list[ast.expr] = []
    statements: list[ast.stmt] = []
    variables: list[Variable] = []
    pending = [(pattern, subject)]
    while pending:
        pattern, value = pending.pop()
        match pattern:
            case Bind("_"):
                pass
            case Bind(name):
                variables.append(routine.new_variable(name))
                statements.append(py.assign(variables[-1].name, value))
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
        return ast.BoolOp(ast.And(), tests), statements, variables
    return (tests[0] if tests else None), statements, variables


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
