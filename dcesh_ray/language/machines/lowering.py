"""The way from text to the paper's terms, which the product's own compiler makes into bytecode."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dcesh_ray._errors import SourceError
from dcesh_ray.language.compiler.bytecode import compile_term
from dcesh_ray.language.compiler.instructions import Code
from dcesh_ray.language.syntax import parse
from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.terms import Span
from dcesh_ray.language.syntax.tokens import Source
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline

_INTEGER_OPERATORS = ("+", "-", "*", "//", "%")


class Program(NamedTuple):
    code: Code
    loci: tuple[str, ...]
    source: Source


def compile_for_machines(
    text: str,
    filename: str = "<program>",
    *,
    loci: Collection[str] | None = None,
    names: Mapping[str, int] | None = None,
) -> Program:
    """Compile `text`, or raise `SourceError` for anything that the paper's language cannot say."""
    parsed = parse(text, filename, loci=loci, names=names or ())
    term = trampoline(_Lowering(parsed.source, names or {}).lower(parsed.term))
    return Program(compile_term(term), parsed.loci, parsed.source)


class _Lowering:
    def __init__(self, source: Source, inputs: Mapping[str, int]) -> None:
        self.source = source
        self.inputs = inputs
        self.blocks: list[dict[t.Binder, None]] = []  # the free variables of each enclosing `@`
        self.blocks_around: dict[t.Binder, int] = {}

    def lower(self, term: t.Term) -> Recursive[t.Term]:
        match term:
            case t.Lit(_, value) if type(value) is int:
                return term
            case t.Var(span, binder) if binder not in self.blocks_around:
                return t.Lit(span, self.inputs[binder.name])
            case t.Var(_, binder):
                for free in self.blocks[self.blocks_around[binder] :]:
                    free[binder] = None
                return term
            case t.Lam(_, (parameter,), body):
                self.blocks_around[parameter] = len(self.blocks)
                return replace(term, body=(yield self.lower(body)))
            case t.App(span, function, arguments):
                function = yield self.lower(function)
                if len(arguments) == 1:
                    return t.App(span, function, ((yield self.lower(arguments[0])),))
            case t.Op(span, operator, first, second) if operator.symbol in _INTEGER_OPERATORS:
                second = yield self.lower(second)
                return t.Op(span, operator, (yield self.lower(first)), second)
            case t.Neg(span, operand):
                return t.Op(span, t.OPERATORS["-"], (yield self.lower(operand)), t.Lit(span, 0))
            case t.If0(span, test, then, otherwise):
                test, then = (yield self.lower(test)), (yield self.lower(then))
                return t.If0(span, test, then, (yield self.lower(otherwise)))
            case t.At(span, body, locus):
                # Lambda lifting: t @ i  =  ((λ fv. t) @ i) fv
                self.blocks.append({})
                body = yield self.lower(body)
                fv = list(self.blocks.pop())
                return _apply(span, t.At(span, _abstract(span, fv, body), locus), fv)
            case t.Let(span, binder, value, body):
                # let x = t in u  =  (λx. u) t
                value = yield self.lower(value)
                return t.App(span, (yield self.lower(t.Lam(span, (binder,), body))), (value,))
            case t.LetRec():
                lowered: t.Term = yield self.lower(_untie(term))
                return lowered
        raise self.refusal(term)

    def refusal(self, term: t.Term) -> SourceError:
        return self.source.error(
            term.span,
            f"the paper's machines have no {_missing(term)}; "
            "`dcesh run` without --machine runs the whole language",
        )


def _untie(group: t.LetRec) -> t.Term:
    """Rewrite a `let rec` by self-application. Each function is still made on its own locus.

    let rec f x @ A = t and g y = u in v  =
        let f' = {λf' g'. λx. KNOT t} @ A in let g' = λf' g'. λy. KNOT u in KNOT v

    where KNOT is `let f = f' f' g' in let g = g' f' g' in`, less what the term does not use.
    """
    span, definitions = group.span, group.definitions

    def fresh() -> list[t.Binder]:
        return [t.Binder(f"{definition.binder.name}'") for definition in definitions]

    def knot(makers: list[t.Binder], body: t.Term, used: Collection[t.Binder]) -> t.Term:
        for definition, maker in reversed(list(zip(definitions, makers, strict=True))):
            if definition.binder in used:
                made = _apply(span, t.Var(span, maker), makers)
                body = t.Let(span, definition.binder, made, body)
        return body

    outer = fresh()
    # The body is not searched: a long chain of groups would take quadratic time.
    term = knot(outer, group.body, {definition.binder for definition in definitions})
    for definition, maker in reversed(list(zip(definitions, outer, strict=True))):
        function, inner = definition.function, fresh()
        used = {part.binder for part in t.subterms(function) if isinstance(part, t.Var)}
        value = _abstract(span, inner, replace(function, body=knot(inner, function.body, used)))
        match definition.locus:
            case t.ANY:
                value = t.Anywhere(function.span, function)
            case str(locus):
                value = t.At(function.span, value, locus)
            case t.Term() as computed:
                value = t.AtComputed(computed.span, value, computed)
        term = t.Let(span, maker, value, term)
    return term


def _abstract(span: Span, parameters: Sequence[t.Binder], body: t.Term) -> t.Term:
    for parameter in reversed(parameters):
        body = t.Lam(span, (parameter,), body)
    return body


def _apply(span: Span, function: t.Term, arguments: Sequence[t.Binder]) -> t.Term:
    for argument in arguments:
        function = t.App(span, function, (t.Var(span, argument),))
    return function


def _missing(term: t.Term) -> str:
    match term:
        case t.Lit(_, value):
            kinds = {bool: "booleans", float: "floats", str: "strings", type(None): "`()`"}
            return f"{kinds[type(value)]}, only integers and functions"
        case t.Lam(_, parameters):
            return f"functions of {len(parameters)} parameters (each takes one, as in `λx y. e`)"
        case t.App(_, _, arguments):
            return f"calls with {len(arguments)} arguments (each takes one, as in `f x y`)"
        case t.Op(_, t.Operator("/")):
            return "`/`, which gives a float (`//` gives an integer)"
        case t.Op(_, t.Operator(symbol)) | t.Logical(_, symbol):
            return f"booleans, so no `{symbol}` (test an integer with `if0`)"
        case t.If():
            return "booleans, so no `if` (test an integer with `if0`)"
        case t.Seq():
            return "effects, so no `;`"
        case t.Build(_, t.Constructor()) | t.Builtin(_, t.Constructor()):
            return "constructors, only integers and functions"
        case t.Build(_, shape):
            return f"{'lists' if shape is list else 'tuples'}, only integers and functions"
        case t.Builtin(_, name):
            return f"builtins, so no `{name}`"
        case t.Match():
            return "patterns"
        case t.AtComputed():
            return "computed loci (name the locus, as in `@ A`)"
        case t.Anywhere():
            return "functions that travel, so no `@ any`"
    raise TypeError(f"not a term: {term!r}")
