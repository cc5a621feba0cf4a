"""The CESH machine (section 3): CES with a heap of closures. A value is an integer or a `Ptr`."""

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
from dcesh_ray.language.machines.parts import Closure, Cont, Heap, List, Ptr, defined, lookup


class Config(NamedTuple):
    code: Code
    env: List
    stack: List
    heap: Heap[Closure]


def initial(c: Code) -> Config:
    return Config(c, (), (), Heap())


def step(config: Config) -> tuple[str, Config] | None:
    match config:
        case CLOS(_, c1, c), e, s, h:
            h1, ptr_cl = h.allocate(Closure(c1, e))
            return "CLOS", Config(c, e, (ptr_cl, s), h1)

        case APPL(_, c), e, (v, (Ptr() as ptr_cl, s)), h if closure := h.get(ptr_cl):
            c1, e1 = closure
            return "APPL", Config(c1, (v, e1), (Cont(c, e), s), h)

        case VAR(_, n, c), e, s, h if (v := lookup(n, e)) is not None:
            return "VAR", Config(c, e, (v, s), h)

        case RET(), _, (v, (Cont(c, e1), s)), h:
            return "RET", Config(c, e1, (v, s), h)

        case LIT(_, n, c), e, s, h:
            return "LIT", Config(c, e, (n, s), h)

        case OP(_, f, c), e, (int(n1), (int(n2), s)), h if defined(f, n1):
            return "OP", Config(c, e, (f(n1, n2), s), h)

        case COND(_, c, _), e, (0, s), h:
            return "COND-0", Config(c, e, s, h)

        case COND(_, _, c1), e, (int(n), s), h if n != 0:
            return "COND-1+n", Config(c1, e, s, h)

        # Section 6.1.
        case REMOTE(_, c1, _, c), e, s, h:
            return "REMOTE", Config(c1, (), (Cont(c, e), s), h)
    return None
