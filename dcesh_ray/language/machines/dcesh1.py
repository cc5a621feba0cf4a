"""DCESH1 (section 5): one node that sends every call and every return to itself.

A value is an integer or a `Ptr`. A stack holds values only, and then perhaps the pointer `r`.
"""

from __future__ import annotations

from typing import NamedTuple

from dcesh_ray.language.compiler.instructions import (
    APPL,
    CLOS,
    COND,
    LIT,
    OP,
    REMOTE,
    RET,
    VAR,
    Code,
)
from dcesh_ray.language.machines.networks import Node, Nodes, Transition, receive, send, silent
from dcesh_ray.language.machines.parts import Closure, Heap, List, Ptr, defined, lookup


class Machine(NamedTuple):
    thread: tuple[Code, List, List, Ptr | None] | None
    closures: Heap[Closure]
    continuations: Heap[tuple[tuple[Code, List], List, Ptr | None]]


class Appl(NamedTuple):
    closure: Ptr
    value: int | Ptr
    continuation: Ptr


class Ret(NamedTuple):
    continuation: Ptr
    value: int | Ptr


def initial(c: Code, i: Node) -> Nodes:
    return {i: Machine((c, (), (), None), Heap(), Heap())}


def step(i: Node, machine: Machine, msg: Appl | Ret | None) -> Transition | None:
    thread, h_cl, h_cnt = machine
    match thread, msg:
        case (VAR(_, n, c), e, s, r), None if (v := lookup(n, e)) is not None:
            return silent("VAR", Machine((c, e, (v, s), r), h_cl, h_cnt))

        case (CLOS(_, c1, c), e, s, r), None:
            h1_cl, ptr_cl = h_cl.allocate(Closure(c1, e))
            return silent("CLOS", Machine((c, e, (ptr_cl, s), r), h1_cl, h_cnt))

        case (APPL(_, c), e, (v, (Ptr() as ptr_cl, s)), r), None:
            h1_cnt, ptr_cnt = h_cnt.allocate(((c, e), s, r))
            return send("APPL-send", Appl(ptr_cl, v, ptr_cnt), Machine(None, h_cl, h1_cnt))

        case None, Appl(ptr_cl, v, ptr_cnt) if closure := h_cl.get(ptr_cl):
            c, e = closure
            return receive("APPL-receive", msg, Machine((c, (v, e), (), ptr_cnt), h_cl, h_cnt))

        case (RET(), _, (v, ()), Ptr() as ptr_cnt), None:
            return send("RET-send", Ret(ptr_cnt, v), Machine(None, h_cl, h_cnt))

        case None, Ret(ptr_cnt, v) if continuation := h_cnt.get(ptr_cnt):
            (c, e), s, r = continuation
            return receive("RET-receive", msg, Machine((c, e, (v, s), r), h_cl, h_cnt))

        case (COND(_, c, _), e, (0, s), r), None:
            return silent("COND-0", Machine((c, e, s, r), h_cl, h_cnt))

        case (COND(_, _, c1), e, (int(n), s), r), None if n != 0:
            return silent("COND-1+n", Machine((c1, e, s, r), h_cl, h_cnt))

        case (LIT(_, n, c), e, s, r), None:
            return silent("LIT", Machine((c, e, (n, s), r), h_cl, h_cnt))

        case (OP(_, f, c), e, (int(n1), (int(n2), s)), r), None if defined(f, n1):
            return silent("OP", Machine((c, e, (f(n1, n2), s), r), h_cl, h_cnt))

        # Not in the paper: CESH's rule, with the continuation in the heap, so that all four
        # machines run the same bytecode.
        case (REMOTE(_, c1, _, c), e, s, r), None:
            h1_cnt, ptr_cnt = h_cnt.allocate(((c, e), s, r))
            return silent("REMOTE", Machine((c1, (), (), ptr_cnt), h_cl, h1_cnt))
    return None
