"""The loader of a compiled program, and the functions that its generated code calls.

Each node loads its own part, and then the root starts. Generated code checks nothing that Python
checks anyway. Python's message is put in the language's words after the failure, so a good message
costs nothing while a program goes well.
"""

from __future__ import annotations

import linecache
import marshal
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from types import FunctionType, TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from dcesh_ray import handles
from dcesh_ray._errors import ProgramError
from dcesh_ray._frames import is_ours
from dcesh_ray.language.builtins.functions import builtin
from dcesh_ray.language.builtins.values import constructor, data_class, glimpse
from dcesh_ray.serialize.pointers import Code

if TYPE_CHECKING:  # nodes run programs without importing the compiler
    from dcesh_ray.language.compiler import Program


def run(program: Program, values: Sequence[object]) -> object:
    """Run `program` on the current network, with `values` for its `names`."""
    remember(program.filename, program.text)
    code = _ProgramCode(program)
    try:
        return handles.start(code, program.root, 0, code, *values)
    except TypeError as error:
        if better := reworded(error):
            raise better from None
        raise
    finally:
        # A traceback keeps this frame, and would keep the code loaded on every node.
        del code, values


class _ProgramCode(Code):
    def __init__(self, program: Program) -> None:
        super().__init__()
        self._program = program

    def part(self, locus: str) -> Callable[[], Mapping[int, Any]]:
        units, fragments = self._program.part(locus)
        return partial(_load, marshal.dumps(units), fragments)

    def describe(self, fragment: int) -> str:
        return (
            f"block at line {self._program.fragments[fragment].span.line}"
            if fragment
            else "program"
        )


def _load(units: bytes, fragments: Mapping[int, str]) -> Mapping[int, Any]:
    namespace: dict[str, Any] = {function.__name__: function for function in _SUPPORT}
    namespace["__dcesh__"] = True
    for unit in marshal.loads(units):
        exec(unit, namespace)
    return {number: namespace[name] for number, name in fragments.items()}


def travelling(function: FunctionType, code: Any, factory: int) -> FunctionType:
    """Make `function` cross as a copy. Fragment `factory` of `code` remakes it on any node."""
    function.__dict__.update(__dcesh_reduce__=_reduce, _origin=(code, factory))
    return function


def rebind(function: FunctionType, /, **values: object) -> None:
    """Set variables that `function` has captured, once the rest of its `let rec` exists."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name in values:
            cell.cell_contents = values[name]


def _reduce(function: FunctionType) -> tuple[Any, ...]:
    # The captured values are pickled as state, because they may include the function itself.
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    return _blank, function.__dict__["_origin"], captured, None, None, _fill


def _blank(code: Any, factory: int) -> FunctionType:
    make = handles.load(code)[factory]
    return travelling(make(*[None] * make.__code__.co_argcount), code, factory)


def _fill(function: FunctionType, captured: list[object]) -> None:
    for cell, value in zip(function.__closure__ or (), captured, strict=True):
        cell.cell_contents = value


_REMEMBERED_SOURCES = 256

_NOT_CALLABLE = re.compile(r"'(?P<type>[\w.']+|ref to [^']+)' object is not callable")
_NOT_ORDERED = re.compile(
    r"'>' not supported between instances of '(?P<type>[\w.']+|ref to [^']+)' and 'int'"
)
_ARITY = re.compile(
    r"(?P<name>\S+)/(?P<arity>\d+)\(\) (?:missing (?P<missing>\d+) |takes .* but (?P<given>\d+) )"
)
_KINDS = {
    "int": "a number",
    "float": "a number",
    "str": "a string",
    "bool": "a boolean",
    "NoneType": "`()`",
    "tuple": "a tuple",
    "list": "a list",
    "function": "a function",
    "Pointer": "a function",
    "Cell": "a cell",
}

_sources: dict[str, None] = {}
_lock = threading.Lock()


def remember(filename: str, text: str) -> None:
    """Let tracebacks show the lines of `text`, which may be in no file."""
    lines = [f"{line}\n" for line in text.split("\n")]
    with _lock:
        linecache.cache[filename] = (len(text), None, lines, filename)
        _sources.pop(filename, None)
        _sources[filename] = None
        if len(_sources) > _REMEMBERED_SOURCES:
            oldest = next(iter(_sources))
            del _sources[oldest]
            linecache.cache.pop(oldest, None)


def no_arm(value: object) -> NoReturn:
    raise ProgramError(f"no pattern matches {glimpse(value)}") from None


def reworded(error: TypeError) -> ProgramError | None:
    """Put `error` in the language's words.

    Return None if it comes from an operator or from the user's Python.
    """
    message, place = str(error), _last_place(error.__traceback__)
    if place is None or place.tb_frame.f_code.co_filename not in _sources:
        return None
    if found := _ARITY.match(message):
        message = _wrong_count(found)
    elif found := _NOT_CALLABLE.fullmatch(message):
        message = f"only a function can be called, but this is {_kind(found['type'])}"
    elif (found := _NOT_ORDERED.fullmatch(message)) and _text_at(place) == "if0":
        message = f"`if0` needs a number, but is given {_kind(found['type'])}"
    else:
        return None
    better = ProgramError(message)
    for note in getattr(error, "__notes__", ()):
        better.add_note(note)
    return better.with_traceback(error.__traceback__)


def _wrong_count(found: re.Match[str]) -> str:
    arity = int(found["arity"])
    given = int(found["given"] or arity - int(found["missing"]))
    name = "this function" if found["name"] == "λ" else f"function `{found['name']}`"
    message = f"{name} takes {arity} argument{'s' * (arity != 1)}, but is given {given}"
    if given == 1 < arity:
        return f"{message}; write them in one pair of brackets, as in `f(a, b)`"
    if arity == 1 < given:
        return f"{message}; write `f a b` if it is curried, or `f((a, b))` for a tuple"
    return message


def _kind(type_name: str) -> str:
    if type_name.startswith("ref to "):
        return "a cell or a ref"
    return _KINDS.get(type_name, f"a `{type_name}`")


def _last_place(entry: TracebackType | None) -> TracebackType | None:
    """Find the innermost entry of a traceback that is not in this package."""
    last = None
    while entry is not None:
        if not is_ours(entry.tb_frame.f_code):
            last = entry
        entry = entry.tb_next
    return last


def _text_at(place: TracebackType) -> str:
    code = place.tb_frame.f_code
    line, _, start, end = next(islice(code.co_positions(), place.tb_lasti // 2, None))
    text = linecache.getline(code.co_filename, line or 0).encode(errors="replace")
    return text[start:end].decode(errors="replace")


_SUPPORT = (handles.remote, travelling, rebind, no_arm, builtin, constructor, data_class)
