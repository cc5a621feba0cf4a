"""Runs a program on any of the four machines, and tells its transitions in one form."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dcesh_ray._errors import ProgramError, located
from dcesh_ray.language.compiler.instructions import APPL, COND, END, OP, Code
from dcesh_ray.language.machines import ces, cesh, dcesh, dcesh1
from dcesh_ray.language.machines.heap import Heap
from dcesh_ray.language.machines.lowering import Program
from dcesh_ray.language.machines.networks import AsyncNetwork, Node, Nodes, Relation, async_steps
from dcesh_ray.language.machines.parts import List

MACHINES = ("ces", "cesh", "dcesh1", "dcesh")


class Transition(NamedTuple):
    """A rule, and what it left on its node. What a machine does not have is `None`."""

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
    """Iterating takes the steps. Then `value` is the result, or `ProgramError` says why not."""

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
