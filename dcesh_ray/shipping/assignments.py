"""Telling a global that was assigned from outside its module from one that the module binds itself.

Python keeps no record of who assigned what, so this reads the source.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

_ASSIGNMENT = re.compile(r"(\w+)\.(\w+)\s*(?::[^=\n]+|[-+*/|&]|//)?=(?!=)")
_SETATTR = re.compile(r"""setattr\(\s*(?:\w+\.)*(\w+),\s*["'](\w+)["']""")


class Facts(NamedTuple):
    #: Every name that the module's text could bind, or None if that cannot be told.
    bound: frozenset[str] | None
    #: Those that its functions bind.
    own: frozenset[str]
    #: Those that it binds once, to a number, a text or the like.
    constants: dict[str, Any]


def parse_again(text: str | bytes) -> ast.Module | None:
    """Python has already warned of its bad escapes."""
    has_escapes = "\\" in text if isinstance(text, str) else b"\\" in text
    # Only then, as the filters are shared by all threads.
    with warnings.catch_warnings(action="ignore") if has_escapes else contextlib.nullcontext():
        try:
            return ast.parse(text)
        except (SyntaxError, ValueError, RecursionError):
            return None


@functools.lru_cache(maxsize=256)
def facts_about(text: bytes) -> Facts:
    if (tree := parse_again(text)) is None:
        return Facts(None, frozenset(), {})
    bound: Counter[str] = Counter()
    own: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Global):
            own.update(node.names)
        elif isinstance(node, ast.alias):
            bound[node.asname or node.name.partition(".")[0]] += 1
        elif isinstance(node, ast.Name):
            bound[node.id] += not isinstance(node.ctx, ast.Load) or node.id in _TRICKS
        elif isinstance(name := getattr(node, "name", None), str):
            bound[name] += 1
    is_tricky = any(bound[name] for name in (*_TRICKS, "*"))
    constants = {} if is_tricky else dict(_constants(tree, bound))
    return Facts(None if is_tricky else frozenset(+bound), frozenset(own), constants)


_TRICKS = ("globals", "exec", "vars", "setattr")


def _constants(tree: ast.Module, bound: Counter[str]) -> Iterable[tuple[str, Any]]:
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            if isinstance(target, ast.Name) and bound[target.id] == 1:
                with contextlib.suppress(ValueError, TypeError):
                    value = ast.literal_eval(statement.value)
                    hash(value)  # a list or a dict may have been filled since
                    yield target.id, value


@functools.lru_cache(maxsize=4096)
def _assigned_in(text: str) -> frozenset[tuple[str, str]]:
    return frozenset([*_ASSIGNMENT.findall(text), *_SETATTR.findall(text)])


def assigned_by(module: ModuleType, others: Iterable[tuple[str, dict[str, Any]]]) -> set[str]:
    """The globals of `module` that these texts, each with its namespace, assign."""
    last_name = module.__name__.rpartition(".")[2]
    return {
        name
        for text, space in others
        for owner, name in _assigned_in(text)
        if space is not vars(module) and (space.get(owner) is module or owner == last_name)
    }


def assigned_so_far(module: ModuleType, text: bytes, by_others: set[str]) -> list[str]:
    """For a module that is seen for the first time."""
    facts = facts_about(text)

    def is_assigned(name: str, value: Any) -> bool:
        if name in facts.constants and name not in facts.own:
            first = facts.constants[name]
            return type(value) is not type(first) or value != first
        is_foreign = facts.bound is not None and name not in facts.bound and name[0] != "_"
        return name in by_others or is_foreign

    return [n for n, v in list(vars(module).items()) if is_setting(n, v) and is_assigned(n, v)]


def is_setting(name: str, value: Any) -> bool:
    return name.isidentifier() and not name.startswith("__") and type(value) is not ModuleType
