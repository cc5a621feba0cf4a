"""Makes variants of a step function from its source: one rule alone, or one rule broken."""

import ast
import inspect


def _define(original, tree):
    scope = dict(original.__globals__)
    exec(compile(tree, f"<variant of {original.__name__}>", "exec"), scope)
    return scope[original.__name__]


def single_rules(step):
    """A function for each `case` of `step`, so that an earlier one cannot hide a later one."""
    tree = ast.parse(inspect.getsource(step))
    (match,) = (node for node in ast.walk(tree) if isinstance(node, ast.Match))
    rules = []
    for case in list(match.cases):
        match.cases = [case]
        rules.append(_define(step, tree))
    return rules


def broken(function, right, wrong):
    source = inspect.getsource(function)
    assert source.count(right) == 1, f"`{right}` must occur once in {function.__name__}"
    return _define(function, ast.parse(source.replace(right, wrong)))
