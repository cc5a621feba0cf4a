"""DCESH (section 6): many nodes, each with its own heaps.

A value is an integer or an `RPtr`. A stack holds values and local continuations, and then perhaps
the pointer `r` to a continuation on some node.
"""

from __future__ import annotations

from collections.abc import Iterable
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
from dcesh_ray.language.machines.networks import (
    Node,
    Nodes,
    Transition,
    receive,
    send,
    silent,
    update,
)
from dcesh_ray.language.machines.parts import A, Closure, Cont, Heap, List, Ptr, defined, lookup


class RPtr(NamedTuple):
    ptr: Ptr
    node: Node


class Machine(NamedTuple):
    thread: tuple[Code, List, List, RPtr | None] | None
    closures: Heap[Closure]
    continuations: Heap[tuple[tuple[Code, List], List, RPtr | None]]


class Remote(NamedTuple):
    code: Code
    node: Node
    continuation: RPtr


class Appl(NamedTuple):
    closure: RPtr
    value: int | RPtr
    continuation: RPtr


class Ret(NamedTuple):
    continuation: RPtr
    value: int | RPtr


def initial(c: Code, i: Node, nodes: Iterable[Node]) -> Nodes:
    inactive = {j: Machine(None, Heap(), Heap()) for j in nodes}
    return update(inactive, i, Machine((c, (), (), None), Heap(), Heap()))


def allocate(i: Node, h: Heap[A], x: A) -> tuple[Heap[A], RPtr]:
    """Allocate `x` in the heap `h` of node `i`: the paper's `i ⊢ h ▸ x`."""
    h1, ptr = h.allocate(x)
    return h1, RPtr(ptr, i)


def step(i: Node, machine: Machine, msg: Remote | Appl | Ret | None) -> Transition | None:
    thread, h_cl, h_cnt = machine
    match thread, msg:
        case (VAR(_, n, c), e, s, r), None if (v := lookup(n, e)) is not None:
            return silent("VAR", Machine((c, e, (v, s), r), h_cl, h_cnt))

        case (CLOS(_, c1, c), e, s, r), None:
            h1_cl, rptr_cl = allocate(i, h_cl, Closure(c1, e))
            return silent("CLOS", Machine((c, e, (rptr_cl, s), r), h1_cl, h_cnt))

        case (APPL(_, c), e, (v, (RPtr(ptr, j), s)), r), None if j == i and (cl := h_cl.get(ptr)):
            c1, e1 = cl
            return silent("APPL", Machine((c1, (v, e1), (Cont(c, e), s), r), h_cl, h_cnt))

        case (RET(), _, (v, (Cont(c, e1), s)), r), None:
            return silent("RET", Machine((c, e1, (v, s), r), h_cl, h_cnt))

        case (LIT(_, n, c), e, s, r), None:
            return silent("LIT", Machine((c, e, (n, s), r), h_cl, h_cnt))

        case (OP(_, f, c), e, (int(n1), (int(n2), s)), r), None if defined(f, n1):
            return silent("OP", Machine((c, e, (f(n1, n2), s), r), h_cl, h_cnt))

        case (COND(_, c, _), e, (0, s), r), None:
            return silent("COND-0", Machine((c, e, s, r), h_cl, h_cnt))

        case (COND(_, _, c1), e, (int(n), s), r), None if n != 0:
            return silent("COND-1+n", Machine((c1, e, s, r), h_cl, h_cnt))

        case (REMOTE(_, c1, i1, c), e, s, r), None:
            h1_cnt, rptr_cnt = allocate(i, h_cnt, ((c, e), s, r))
            return send("REMOTE-send", Remote(c1, i1, rptr_cnt), Machine(None, h_cl, h1_cnt))

        case None, Remote(c, j, rptr_cnt) if j == i:
            return receive("REMOTE-receive", msg, Machine((c, (), (), rptr_cnt), h_cl, h_cnt))

        case (APPL(_, c), e, (v, (RPtr(ptr, j), s)), r), None if j != i:
            h1_cnt, rptr_cnt = allocate(i, h_cnt, ((c, e), s, r))
            return send("APPL-send", Appl(RPtr(ptr, j), v, rptr_cnt), Machine(None, h_cl, h1_cnt))

        case None, Appl(RPtr(ptr, j), v, rptr_cnt) if j == i and (cl := h_cl.get(ptr)):
            c, e = cl
            return receive("APPL-receive", msg, Machine((c, (v, e), (), rptr_cnt), h_cl, h_cnt))

        case (RET(), _, (v, ()), RPtr() as rptr_cnt), None:
            return send("RET-send", Ret(rptr_cnt, v), Machine(None, h_cl, h_cnt))

        case None, Ret(RPtr(ptr, j), v) if j == i and (cnt := h_cnt.get(ptr)):
            (c, e), s, r = cnt
            return receive("RET-receive", msg, Machine((c, e, (v, s), r), h_cl, h_cnt))
    return None
