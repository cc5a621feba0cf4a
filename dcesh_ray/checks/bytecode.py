"""Following a value through a function's bytecode, in one form for every version of Python.

What is not understood here is never followed, so a newer Python only finds less.
"""

from __future__ import annotations

import dis
import re
from bisect import bisect_left, bisect_right
from operator import attrgetter
from types import CodeType
from typing import Any, NamedTuple

_IGNORED = frozenset({"EXTENDED_ARG", "NOP", "NOT_TAKEN", "KW_NAMES"})
_SAME_AS = {
    **dict.fromkeys(("LOAD_FAST_BORROW", "LOAD_FAST_CHECK"), "LOAD_FAST"),
    **dict.fromkeys(("PRECALL", "CALL_KW", "CALL_FUNCTION_EX"), "CALL"),
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_GLOBAL": "LOAD_NAME",
}
_VARIABLES = ("LOAD_FAST", "LOAD_NAME", "LOAD_DEREF")
_NAMES = frozenset({*_VARIABLES, "LOAD_ATTR", "LOAD_SPECIAL"})
_PUSHES = frozenset({*_VARIABLES, "LOAD_CONST", "LOAD_SMALL_INT", "PUSH_NULL"})
#: Within an expression, these are followed to where they jump: past an `else`, or out of a loop.
_SKIPS = ("JUMP_FORWARD", "FOR_ITER")
_OFFSET = attrgetter("offset")
#: Methods that are called for what they do to a container.
_FOR_EFFECT = frozenset(
    {
        *("append", "appendleft", "extend", "extendleft", "insert", "remove", "add", "discard"),
        *("update", "subtract", "clear", "sort", "reverse", "rotate", "move_to_end"),
    }
)
#: On a fresh result, these are just ways to read it.
_FOR_VALUE = frozenset({"pop", "popleft", "popitem", "setdefault"})
#: Steps on an item, each with the number of values that lie above the container.
READS = {("BINARY_SUBSCR", 1), ("BINARY_SLICE", 2)}
_WRITES = {("STORE_SUBSCR", 1), ("DELETE_SUBSCR", 1), ("STORE_SLICE", 2)}
ITEM = "__getitem__"


class Instruction(NamedTuple):
    name: str
    argument: Any
    #: What it does to the height of the stack, on the way that is followed.
    effect: int
    offset: int
    line: int


class Change(NamedTuple):
    #: The way from the value to what is changed: names of attributes, and `ITEM`.
    path: tuple[str, ...]
    method: str
    line: int
    #: The attribute that it sets, if the method is `__setattr__`.
    attribute: str = ""


def steps_of(code: CodeType) -> list[Instruction]:
    """Return the instructions of `code`, under the same names in every version of Python."""
    steps: list[Instruction] = []
    previous = ""
    for it in dis.get_instructions(code):
        name = _SAME_AS.get(it.opname, it.opname)
        effect = dis.stack_effect(it.opcode, it.arg, jump=name in _SKIPS)
        line = (it.positions and it.positions.lineno) or code.co_firstlineno
        if previous == "PRECALL" and name == "CALL":
            steps[-1] = steps[-1]._replace(effect=steps[-1].effect + effect)
        elif len(pair := re.findall("(?:LOAD|STORE)_FAST", name)) == 2:
            for half, variable in zip(pair, it.argval, strict=True):
                steps.append(
                    Instruction(half, variable, 1 if "LOAD" in half else -1, it.offset, line)
                )
        elif name not in _IGNORED:
            name = "BINARY_SUBSCR" if (name, it.argrepr) == ("BINARY_OP", "[]") else name
            argument = it.argrepr if name == "LOAD_SPECIAL" else it.argval
            steps.append(Instruction(name, argument, effect, it.offset, line))
        previous = previous if name in _IGNORED else it.opname
    return steps


def index_at(steps: list[Instruction], offset: int) -> int:
    """Return the index of the step that a frame with this `f_lasti` is in."""
    return bisect_right(steps, offset, key=_OFFSET) - 1


def taker_of(steps: list[Instruction], index: int) -> tuple[int, int]:
    """Find the step that takes the value of step `index`, and how many values then lie above it."""
    above = 0
    while (index := index + 1) < len(steps) - 1:
        name, argument, effect, *_ = steps[index]
        if _reaches_down(name, argument, effect, above):
            break
        above += effect
        if name in _SKIPS:
            index = bisect_left(steps, argument, key=_OFFSET) - 1
    return min(index, len(steps) - 1), above


def _reaches_down(name: str, argument: Any, effect: int, above: int) -> bool:
    """Tell whether a step touches the value that has `above` others over it on the stack."""
    if name in ("COPY", "SWAP"):
        return bool(argument > above)
    if name == "JUMP_BACKWARD":
        return True
    if not above:
        return not (name in _PUSHES or (name.startswith("BUILD_") and effect == 1))
    return above + effect <= 0 and "POP" not in name


def caller_of(steps: list[Instruction], index: int) -> int | None:
    """Find the step that calls what step `index` gave, and does not merely pass it on."""
    taker, above = taker_of(steps, index)
    return taker if steps[taker].name == "CALL" and above + steps[taker].effect >= -1 else None


def callee_of(steps: list[Instruction], index: int) -> str | None:
    """Return the last name of what step `index` calls, if it calls something with a name."""
    if steps[index].name == "BEFORE_WITH":
        return "__enter__"
    if steps[index].name in ("BINARY_SUBSCR", "BINARY_SLICE"):
        return "__getitem__"
    earlier = range(index - 1, -1, -1) if steps[index].name == "CALL" else ()
    at = next(
        (at for at in earlier if steps[at].name in _NAMES and caller_of(steps, at) == index), None
    )
    return None if at is None else str(steps[at].argument)


def change_to(steps: list[Instruction], index: int, is_item: bool) -> Change | None:
    """Return the change that the expression makes to what step `index` gave, if it makes one.

    `is_item` says that the value belongs to a container, so that even `pop` is meant as a change.
    """
    path: tuple[str, ...] = ()
    while True:
        index, above = taker_of(steps, index)
        name, argument, _, _, line = steps[index]
        after = steps[min(index + 1, len(steps) - 1)]
        # An augmented assignment begins by copying its target.
        if (name, above) in _WRITES or (above and name == after.name == "COPY"):
            return Change(path, "__setitem__", line)
        if not above and name in ("STORE_ATTR", "DELETE_ATTR"):
            return Change(path, "__setattr__", line, argument)
        if not above and (name, after.name) == ("COPY", "LOAD_ATTR"):
            return Change(path, "__setattr__", line, after.argument)
        if (name, above) in READS:
            path += (ITEM,)
        elif (name, above) != ("LOAD_ATTR", 0):
            return None
        elif (call := caller_of(steps, index)) is None:
            path += (argument,)
        else:
            is_for_effect = is_in_place(argument) and steps[call + 1].name == "POP_TOP"
            is_change = argument in _FOR_EFFECT or (is_item and argument in _FOR_VALUE)
            return Change(path, argument, line) if is_change or is_for_effect else None


def is_in_place(method: str) -> bool:
    """Tell by its name whether a method of an array or a tensor changes it in place."""
    return method == "fill" or (method.endswith("_") and not method.startswith("_"))
