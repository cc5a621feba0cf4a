"""A run of a program on any of the four machines, and the display of its transitions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from dcesh_ray._errors import ProgramError, located
from dcesh_ray.language.compiler.instructions import (
    APPL,
    CLOS,
    COND,
    END,
    LIT,
    OP,
    REMOTE,
    VAR,
    Code,
)
from dcesh_ray.language.machines import ces, cesh, dcesh, dcesh1
from dcesh_ray.language.machines.lowering import Program
from dcesh_ray.language.machines.networks import AsyncNetwork, Node, Nodes, Relation, async_steps
from dcesh_ray.language.machines.parts import Closure, Cont, Heap, List, Ptr, elements

MACHINES = ("ces", "cesh", "dcesh1", "dcesh")


class Transition(NamedTuple):
    """A rule, and the state that it left on its node. A part that the machine lacks is `None`."""

    rule: str
    node: Node
    thread: tuple[Code, List, List, Any] | None
    closures: Heap[Any] | None = None
    continuations: Heap[Any] | None = None
    message: Any = None


class Function(NamedTuple):
    """A result that is a closure."""

    node: Node


class Run:
    """One run. Iterating takes its steps, and then sets `value` or raises `ProgramError`."""

    def __init__(self, program: Program, machine: str, root: Node = "main") -> None:
        self._source = program.source
        self._root = root
        self.messages = 0
        self.value: int | Function | None = None
        code = program.code
        match machine:
            case "ces":
                self._transitions = self._alone(ces.step, ces.initial(code))
            case "cesh":
                self._transitions = self._alone(cesh.step, cesh.initial(code))
            case "dcesh1":
                self._transitions = self._networked(dcesh1.step, dcesh1.initial(code, root))
            case "dcesh":
                nodes = dcesh.initial(code, root, program.loci)
                self._transitions = self._networked(dcesh.step, nodes)
            case _:
                raise ValueError(f"unknown machine `{machine}`; there are {', '.join(MACHINES)}")

    def __iter__(self) -> Iterator[Transition]:
        return self._transitions

    def finish(self) -> int | Function | None:
        for _ in self:
            pass
        return self.value

    def _alone(self, step: Callable[[Any], Any], config: Any) -> Iterator[Transition]:
        while taken := step(config):
            rule, config = taken
            code, env, stack, *heap = config
            yield Transition(rule, self._root, (code, env, stack, None), *heap)
        self._halt(self._root, config.code, config.stack)

    def _networked(self, relation: Relation, nodes: Nodes) -> Iterator[Transition]:
        # One node is active at a time, so there is never more than one step to choose from.
        network, node = AsyncNetwork(nodes), self._root
        while taken := next(async_steps(relation, network), None):
            node, step, network = taken
            self.messages += step.tag == "send"
            thread, closures, continuations = step.machine
            yield Transition(step.rule, node, thread, closures, continuations, step.message)
        code, _, stack, _ = network.nodes[node].thread
        self._halt(node, code, stack)

    def _halt(self, node: Node, code: Code, stack: List) -> None:
        match code, stack:
            case END(), (int(n), ()):
                self.value = n
            case END(), (closure, ()):
                self.value = Function(closure.node if isinstance(closure, dcesh.RPtr) else node)
            case _:
                source, span = self._source, code.span
                message = f"stuck on `{node}`: {_why_stuck(code, stack)}"
                raise ProgramError(
                    located(message, source.filename, source.text, span.line, span.column)
                )


def _why_stuck(code: Code, stack: List) -> str:
    match code, stack:
        case APPL(), (_, (int(), _)):
            return "APPL needs a function to call, but got a number"
        case COND(), _:
            return "COND (`if0`) needs a number, but got a function"
        case OP(_, f), (0, (int(), _)):
            return f"OP `{f.symbol}` has no result: division by zero"
        case OP(_, f), _:
            return f"OP `{f.symbol}` needs two numbers, but got a function"
    return f"no rule applies to {type(code).__name__}"


_COLUMNS = 100
_MOST_ELEMENTS = 16
_LONGEST_CODE = 160
_LONGEST_INTEGER = 2000  # bits; Python refuses to write much longer ones in decimal


class Display:
    """The transitions of one program, as lines of 100 columns or as JSON.

    It reads only the top of a stack and the newest cell of a heap, so a line costs the same however
    long the run has been.
    """

    def __init__(self, program: Program, machine: str, root: str) -> None:
        self._parameters = {c.body: c.parameter for c in _closures(program.code)}
        nodes = [root, *program.loci] if machine == "dcesh" else [root]
        self._node_width = min(10, max(map(len, nodes)))
        self._rule_width = {"dcesh": 14, "dcesh1": 12}.get(machine, 8)
        self._heaps_width = {"ces": 0, "cesh": 7}.get(machine, 12)

    def line(self, transition: Transition) -> str:
        """Format a transition as `RULE node  code  e=[…] s=[…] heaps`.

        A send leaves no thread, so its line shows the message instead.
        """
        rule, node, thread, closures, continuations, message = transition
        start = f"{rule:{self._rule_width}} {_fit(node, self._node_width)}  "
        heaps = " ".join(
            f"{name}={len(heap)}"
            for name, heap in (("h", closures), ("k", continuations))
            if heap is not None
        )
        room = _COLUMNS - len(start) - max(self._heaps_width, len(heaps) + 1)
        if thread is None:
            middle = _fit(f"→ {self._message(message)}", room)
        else:
            code, env, stack, r = thread
            part = room * 3 // 10
            rest = "" if r is None else _pointer("k", r)
            middle = (
                f"{_fit(_code(code, room), room - 2 * part - 2)} "
                f"{self._list('e', env, '', part - 2)} {self._list('s', stack, rest, part + 2)}"
            )
        return f"{start}{middle} {heaps}".rstrip()

    def record(self, transition: Transition) -> dict[str, Any]:
        rule, node, thread, closures, continuations, message = transition
        record: dict[str, Any] = dict.fromkeys(["rule", "node", "code", "env", "stack"])
        record.update(rule=rule, node=node, heaps={}, message=message and self._message(message))
        if thread is not None:
            record.update(self._thread(*thread))
        if closures is not None:
            record["heaps"]["closures"] = len(closures)
            if rule == "CLOS":
                record["allocated"] = self._thread(*_newest(closures))
        if continuations is not None:
            record["heaps"]["continuations"] = len(continuations)
            if rule in ("APPL-send", "REMOTE-send", "REMOTE"):
                closure, stack, r = _newest(continuations)
                record["allocated"] = self._thread(closure[0], closure[1], stack, r)
        return record

    def _thread(
        self, code: Code, env: List, stack: List | None = None, r: Any = None
    ) -> dict[str, Any]:
        fields = {"code": _code(code, _LONGEST_CODE), "env": self._elements(env)}
        if stack is not None:
            fields["stack"] = self._elements(stack) + ([] if r is None else [_pointer("k", r)])
        return fields

    def _elements(self, xs: List) -> list[int | str]:
        shown = [self._value(x) for x in islice(elements(xs), _MOST_ELEMENTS + 1)]
        return shown if len(shown) <= _MOST_ELEMENTS else [*shown[:-1], "…"]

    def _list(self, name: str, xs: List, last: str, width: int) -> str:
        shown = ", ".join(filter(None, [*map(str, self._elements(xs)), last]))
        return f"{name}=[{_fit(shown, width - 4).rstrip()}]".ljust(width)

    def _value(self, value: Any) -> int | str:
        match value:
            case int():
                return _integer(value)
            case Closure(code):
                return f"λ{self._parameters[code]}"
            case Cont():
                return "cont"
        return _pointer("p", value)

    def _message(self, message: Any) -> str:
        k = _pointer("k", message.continuation)
        match message:
            case dcesh.Remote(code, node):
                return f"REMOTE ({_code(code, 32)}) {node} {k}"
            case dcesh.Appl(closure, value) | dcesh1.Appl(closure, value):
                return f"APPL {self._value(closure)} {self._value(value)} {k}"
        return f"RET {k} {self._value(message.value)}"


def _newest(heap: Heap[Any]) -> Any:
    return heap.get(Ptr(len(heap) - 1))


def _pointer(letter: str, pointer: Ptr | dcesh.RPtr) -> str:
    if isinstance(pointer, Ptr):
        return f"{letter}{pointer.cell + 1}"
    return f"{_pointer(letter, pointer.ptr)}@{pointer.node}"


def _integer(n: int) -> int | str:
    return n if n.bit_length() <= _LONGEST_INTEGER else f"<{n.bit_length()} bits>"


def _fit(text: str, width: int) -> str:
    return text.ljust(width) if len(text) <= width else text[: width - 1] + "…"


def _code(code: Code, width: int) -> str:
    """Write `code` in the paper's notation, as far as `width` allows."""
    text = ""
    pending: list[Code | str] = [code]
    while pending and len(text) <= width:
        part = pending.pop()
        if isinstance(part, str):
            text += part
        else:
            pending += reversed(_notation(part))
    return _fit(text, width).rstrip()


def _notation(code: Code) -> list[Code | str]:
    match code:
        case VAR(_, n, c):
            return [f"VAR {n}; ", c]
        case CLOS(_, c1, c):
            return ["CLOS (", c1, "); ", c]
        case APPL(_, c):
            return ["APPL; ", c]
        case LIT(_, int(n), c):
            return [f"LIT {_integer(n)}; ", c]
        case OP(_, f, c):
            return [f"OP {f.symbol}; ", c]
        case COND(_, c, c1):
            return ["COND (", c, ") (", c1, ")"]
        case REMOTE(_, c1, i, c):
            return ["REMOTE (", c1, f") {i}; ", c]
    return [type(code).__name__]


def _closures(code: Code) -> Iterator[CLOS]:
    seen, pending = {code}, [code]
    while pending:
        code = pending.pop()
        if isinstance(code, CLOS):
            yield code
        inner = {part for part in _notation(code) if isinstance(part, Code)} - seen
        seen |= inner
        pending += inner
