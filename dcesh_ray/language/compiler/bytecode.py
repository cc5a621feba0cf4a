"""Terms to bytecode: the paper's `compile`, with a case for each term of the larger language."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from dcesh_ray.language.compiler import instructions as i
from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline


def compile_term(term: t.Term, inputs: Sequence[t.Binder] = ()) -> i.Code:
    """Compile `term`, whose free variables are `inputs`. The last input has index 0.

    A term of the paper's language gets exactly the paper's code.
    """
    return trampoline(_Compiler().within(inputs, term, i.END(term.span)))


class _Worker(NamedTuple):
    """A twin of a curried function that takes all its arguments at once."""

    binder: t.Binder
    arities: list[int]


class _Compiler:
    def __init__(self) -> None:
        self.depth = 0
        self.levels: dict[t.Binder, int] = {}
        self.outermost_used = 0
        self.workers: dict[t.Binder, _Worker] = {}

    def compile(self, term: t.Term, c: i.Code) -> Recursive[i.Code]:
        """Make code that pushes the value of `term`, then goes on with `c`: the paper's `C`."""
        span = term.span
        match term:
            case t.Var(_, binder):
                level = self.levels[binder]
                self.outermost_used = min(self.outermost_used, level)
                return i.VAR(span, self.depth - 1 - level, c)
            case t.Lit(_, value):
                return i.LIT(span, value, c)
            case t.Lam(_, (parameter,), body, name):
                code = yield self.within([parameter], body, i.RET(span))
                return i.CLOS(span, code, c, name, parameter.name)
            case t.App():
                operands = []
                for call in reversed(self.calls(term)):
                    count = len(call.arguments)
                    c = i.APPL(call.span, c) if count == 1 else i.CALL(call.span, count, c)
                    for argument in reversed(call.arguments):
                        c = yield self.compile(argument, c)
                    operands = [call.function]
            case t.Op(_, operator, first, second):
                operands, c = [second, first], i.OP(span, operator, c)
            case t.If0(_, test, then, otherwise) | t.If(_, test, then, otherwise):
                branch = i.COND if isinstance(term, t.If0) else i.TEST
                yes, no = (yield self.compile(then, c)), (yield self.compile(otherwise, c))
                operands, c = [test], branch(span, yes, no, c)
            case t.At(_, body, locus):
                before, self.outermost_used = self.outermost_used, self.depth
                code = yield self.compile(body, i.RET(span))
                closed = self.outermost_used >= self.depth
                self.outermost_used = min(before, self.outermost_used)
                return (i.REMOTE if closed else i.BLOCK)(span, code, locus, c)

            case t.Lam():
                return i.FUNC(span, (yield self.function(term)), c)
            case t.Anywhere(_, function):
                return i.TRAVEL(span, (yield self.function(function)), c)
            case t.AtComputed(_, body, name):
                code = yield self.compile(body, i.RET(span))
                operands, c = [name], i.BLOCK(span, code, None, c)
            case t.Let(_, binder, t.Lam(body=t.Lam()) as function, body):
                operands = [t.LetRec(span, (t.Definition(binder, function, None),), body)]
            case t.Let(_, binder, t.Anywhere(_, t.Lam(body=t.Lam()) as function), body):
                operands = [t.LetRec(span, (t.Definition(binder, function, t.ANY),), body)]
            case t.Let(_, binder, value, body):
                code = yield self.within([binder], body, _unbind(1, c))
                operands, c = [value], i.LET(span, binder.name, code)
            case t.LetRec():
                operands = [d.locus for d in term.definitions if isinstance(d.locus, t.Term)]
                c = yield self.group(term, operands, c)
            case t.Seq(_, first, then):
                operands, c = [first], i.POP(span, (yield self.compile(then, c)))
            case t.Logical(_, symbol, left, right):
                operands, c = [left], i.SHORT(span, symbol, (yield self.compile(right, c)), c)
            case t.Neg(_, operand):
                operands, c = [operand], i.NEG(span, c)
            case t.Build(_, shape, items):
                operands, c = list(items), i.BUILD(span, shape, len(items), c)
            case t.Builtin(_, builtin):
                return i.BUILTIN(span, builtin, c)
            case t.Match(_, subject, arms):
                cases = []
                for arm in arms:
                    code = yield self.within(arm.binders, arm.body, _unbind(len(arm.binders), c))
                    cases.append(i.Case(arm.pattern, code))
                operands, c = [subject], i.MATCH(span, tuple(cases), c)
            case _:
                raise TypeError(f"not a term: {term!r}")
        for operand in reversed(operands):
            c = yield self.compile(operand, c)
        return c

    def bind(self, binders: Sequence[t.Binder]) -> list[int | None]:
        """Bring `binders` into scope, and return their earlier levels for `unbind` to restore.

        A binder can have an earlier level because lambda lifting binds it again inside its scope.
        """
        hidden = [self.levels.get(binder) for binder in binders]
        self.levels.update((binder, self.depth + n) for n, binder in enumerate(binders))
        self.depth += len(binders)
        return hidden

    def unbind(self, binders: Sequence[t.Binder], hidden: list[int | None]) -> None:
        self.depth -= len(binders)
        self.levels.update((b, n) for b, n in zip(binders, hidden, strict=True) if n is not None)

    def within(self, binders: Sequence[t.Binder], term: t.Term, c: i.Code) -> Recursive[i.Code]:
        hidden = self.bind(binders)
        code: i.Code = yield self.compile(term, c)
        self.unbind(binders, hidden)
        return code

    def function(self, term: t.Lam) -> Recursive[i.Function]:
        body = yield self.within(term.parameters, term.body, i.RET(term.span))
        return i.Function(term.span, term.name, tuple(p.name for p in term.parameters), body)

    def group(self, term: t.LetRec, computed: list[t.Term], c: i.Code) -> Recursive[i.Code]:
        definitions = [part for whole in term.definitions for part in self.uncurry(whole)]
        binders = [definition.binder for definition in definitions]
        hidden = self.bind(binders)
        members = []
        for definition in definitions:
            locus = definition.locus
            place = computed.index(locus) if isinstance(locus, t.Term) else locus
            members.append(i.Member((yield self.function(definition.function)), place))
        c = yield self.compile(term.body, _unbind(len(binders), c))
        self.unbind(binders, hidden)
        return i.LETREC(term.span, len(computed), tuple(members), c)

    def uncurry(self, definition: t.Definition) -> list[t.Definition]:
        """Split `f x y = e` into a worker `f'(x, y) = e` and `f x y = f'(x, y)`."""
        layers = [definition.function]
        while isinstance(layers[-1].body, t.Lam):
            layers.append(layers[-1].body)
        if len(layers) == 1:
            return [definition]
        span, name = definition.function.span, definition.function.name
        worker = t.Binder(name)
        self.workers[definition.binder] = _Worker(worker, [len(f.parameters) for f in layers])
        parameters = tuple(p for layer in layers for p in layer.parameters)
        body: t.Term = t.App(span, t.Var(span, worker), tuple(t.Var(span, p) for p in parameters))
        for layer in reversed(layers):
            body = wrapper = t.Lam(span, layer.parameters, body, name)
        return [
            t.Definition(worker, t.Lam(span, parameters, layers[-1].body, name), definition.locus),
            t.Definition(definition.binder, wrapper, definition.locus),
        ]

    def calls(self, term: t.App) -> list[t.App]:
        """List the calls in `f a b c`, first to last.

        Calls that together give a worker all its arguments are merged into one.
        """
        calls = [term]
        while isinstance(calls[-1].function, t.App):
            calls.append(calls[-1].function)
        calls.reverse()
        head = calls[0].function
        if isinstance(head, t.Var) and (worker := self.workers.get(head.binder)):
            merged = calls[: len(worker.arities)]
            if [len(call.arguments) for call in merged] == worker.arities:
                arguments = tuple(argument for call in merged for argument in call.arguments)
                whole = t.App(merged[-1].span, t.Var(head.span, worker.binder), arguments)
                calls[: len(merged)] = [whole]
        return calls


def _unbind(count: int, c: i.Code) -> i.Code:
    # RET drops the whole environment, and a call just before it must be seen to be a tail call.
    return c if count == 0 or isinstance(c, i.RET) else i.ENDLET(c.span, count, c)
