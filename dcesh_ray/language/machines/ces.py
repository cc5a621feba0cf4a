"""The CES machine (section 2). A value is an integer or a `Closure`."""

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
from dcesh_ray.language.machines.parts import Closure, Cont, List, defined, lookup


class Config(NamedTuple):
    code: Code
    env: List
    stack: List


def initial(c: Code) -> Config:
    return Config(c, (), ())


def step(config: Config) -> tuple[str, Config] | None:
    match config:
        case VAR(_, n, c), e, s if (v := lookup(n, e)) is not None:
            return "VAR", Config(c, e, (v, s))

        case CLOS(_, c1, c), e, s:
            return "CLOS", Config(c, e, (Closure(c1, e), s))

        case APPL(_, c), e, (v, (Closure(c1, e1), s)):
            return "APPL", Config(c1, (v, e1), (Cont(c, e), s))

        case RET(), _, (v, (Cont(c, e1), s)):
            return "RET", Config(c, e1, (v, s))

        case LIT(_, n, c), e, s:
            return "LIT", Config(c, e, (n, s))

        case OP(_, f, c), e, (int(n1), (int(n2), s)) if defined(f, n1):
            return "OP", Config(c, e, (f(n1, n2), s))

        case COND(_, c, _), e, (0, s):
            return "COND-0", Config(c, e, s)

        case COND(_, _, c1), e, (int(n), s) if n != 0:
            return "COND-1+n", Config(c1, e, s)

        # The paper gives this rule for CESH only (section 6.1).
        case REMOTE(_, c1, _, c), e, s:
            return "REMOTE", Config(c1, (), (Cont(c, e), s))
    return None
