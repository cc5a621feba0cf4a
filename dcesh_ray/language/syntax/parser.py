"""The parser: one pass from tokens to terms, which also resolves names and lowers the sugar.

There is a method for each rule of the grammar in docs/language.md.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.scope import Scope
from dcesh_ray.language.syntax.terms import Span
from dcesh_ray.language.syntax.tokens import EOF, LITERAL, NAME, Cursor, Source, Token
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline

_COMPARISON = 3
_PRECEDENCE = {
    "||": 1,
    "&&": 2,
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], _COMPARISON),
    **dict.fromkeys(["+", "-"], 4),
    **dict.fromkeys(["*", "/", "//", "%"], 5),
}
_ATOMS = frozenset([NAME, LITERAL, "(", "[", "{", "par"])

# A `let ... in`, a `data ... in` or an `e;`, which waits for the rest of its expression.
_Prefix = Callable[[t.Term], t.Term]


class Parsed(NamedTuple):
    term: t.Term
    inputs: tuple[t.Binder, ...]
    """The offered names that the term uses."""
    loci: tuple[str, ...]
    """The loci that the text names, in order."""
    source: Source


def parse(
    text: str, filename: str, *, loci: Collection[str] | None = None, names: Iterable[str] = ()
) -> Parsed:
    """Parse a program that may use the variables `names`, or raise `SourceError`."""
    source = Source(text, filename)
    cursor, scope = Cursor(source), Scope(source, names, loci)
    if cursor.next.kind == EOF:
        raise source.error(cursor.next.span, "the program is empty; it needs an expression")
    term = trampoline(_Parser(cursor, scope).expression())
    cursor.expect(EOF)
    if scope.mistake is not None:
        raise scope.mistake
    return Parsed(term, tuple(scope.inputs.values()), tuple(scope.loci), source)


def _recursive_names(tokens: list[Token]) -> dict[Span, list[str]]:
    """Find the names that each `let rec` defines.

    They are needed in advance, because a function may use one that is defined further on.
    """
    groups: dict[Span, list[str]] = {}
    unclosed: list[list[str]] = []
    for position, token in enumerate(tokens):
        if token.kind in ("let", "data"):
            unclosed.append(groups.setdefault(token.span, []))
        elif token.kind == "in" and unclosed:
            unclosed.pop()
        elif token.kind in ("rec", "and") and unclosed and tokens[position + 1].kind == NAME:
            unclosed[-1].append(str(tokens[position + 1].value))
    return groups


class _Parser:
    def __init__(self, cursor: Cursor, scope: Scope) -> None:
        self.cursor = cursor
        self.scope = scope
        self.groups = _recursive_names(cursor.tokens)

    def expression(self, sequence: bool = True) -> Recursive[t.Term]:
        """Parse an `expr`, or a `form` if `sequence` is false.

        A chain of `let`, `data` and `;` is read in a loop, so its length does not count as nesting.
        """
        cursor, mark = self.cursor, self.scope.mark()
        cursor.deepen()
        prefixes: list[_Prefix] = []
        while True:
            kind = cursor.next.kind
            if kind in ("let", "data"):
                prefixes.append((yield self.let()) if kind == "let" else self.data())
                sequence = True
                continue
            if kind == "λ":
                term: t.Term = yield self.function(cursor.take())
            elif kind in ("if", "if0"):
                term = yield self.conditional()
            elif kind == "match":
                term = yield self.match()
            else:
                term = yield self.operation(0)
            if not (sequence and cursor.accept(";")):
                break
            prefixes.append(partial(t.Seq, term.span, term))
        for prefix in reversed(prefixes):
            term = prefix(term)
        self.scope.leave(mark)
        cursor.deepen(-1)
        return term

    def let(self) -> Recursive[_Prefix]:
        cursor = self.cursor
        keyword = cursor.take()
        prefix: _Prefix
        if cursor.accept("rec"):
            prefix = partial(t.LetRec, keyword.span, (yield self.definitions(keyword)))
        elif cursor.next.kind in ("(", "[", "-", LITERAL) or self.scope.constructor(
            str(cursor.next.value) if cursor.next.kind == NAME else ""
        ):
            pattern, binders = parse_pattern(cursor, self.scope)
            cursor.expect("=", keyword)
            subject = yield self.expression()
            self.scope.enter(binders)

            def prefix(body: t.Term) -> t.Term:
                return t.Match(keyword.span, subject, (t.Arm(pattern, binders, body),))
        else:
            name, span = cursor.name()
            binder = t.Binder(name)
            prefix = partial(t.Let, keyword.span, binder, (yield self.binding(name, span, keyword)))
            self.scope.enter([binder])
        cursor.expect("in", keyword)
        return prefix

    def binding(self, name: str, start: Span, keyword: Token) -> Recursive[t.Term]:
        """Parse what follows the name in `f x y @ A = e`."""
        layers = self.parameter_lists()
        locus = (yield self.locus()) if self.cursor.accept("@") else None
        span = self.cursor.since(start)
        self.cursor.expect("=", keyword)
        value = _named((yield self.abstraction(layers, start)), name)
        return value if locus is None else self.place(value, locus, span)

    def definitions(self, keyword: Token) -> Recursive[tuple[t.Definition, ...]]:
        binders = {name: t.Binder(name) for name in self.groups[keyword.span]}
        self.scope.enter(binders.values())
        definitions: dict[str, t.Definition] = {}
        while not definitions or self.cursor.accept("and"):
            name, span = self.cursor.name()
            if name in definitions:
                raise self.cursor.source.error(span, f"`{name}` is defined twice in this `let rec`")
            value = yield self.binding(name, span, keyword)
            definitions[name] = self.definition(binders[name], value, span, binders)
        return tuple(definitions.values())

    def definition(
        self, binder: t.Binder, value: t.Term, span: Span, group: dict[str, t.Binder]
    ) -> t.Definition:
        match value:
            case t.Lam():
                return t.Definition(binder, value, None)
            case t.Anywhere(_, function):
                return t.Definition(binder, function, t.ANY)
            case t.At(_, t.Lam() as function, name):
                return t.Definition(binder, function, name)
            case t.AtComputed(_, t.Lam() as function, locus):
                for term in t.subterms(locus):
                    if isinstance(term, t.Var) and group.get(term.binder.name) is term.binder:
                        raise self.cursor.source.error(
                            term.span, "a locus cannot use the functions that it is placing"
                        )
                return t.Definition(binder, function, locus)
        raise self.cursor.source.error(
            span,
            f"`let rec` defines functions only; give `{binder.name}` a parameter, or use `let`",
        )

    def data(self) -> _Prefix:
        cursor = self.cursor
        keyword = cursor.take()
        cursor.name()
        cursor.expect("=", keyword)
        cursor.accept("|")
        constructors: dict[str, t.Constructor] = {}
        while not constructors or cursor.accept("|"):
            name, span = cursor.name()
            if name in constructors:
                raise cursor.source.error(span, f"`{name}` is declared twice in this `data`")
            fields = [cursor.name() for _ in cursor.items(o)] if (o := cursor.accept("(")) else []
            constructors[name] = t.Constructor(name, len(fields))
        cursor.expect("in", keyword)
        self.scope.enter(constructors.values())
        return lambda body: body

    def parameter_lists(self) -> list[tuple[t.Binder, ...]]:
        cursor, layers = self.cursor, []
        while cursor.next.kind in (NAME, "("):
            opener = cursor.accept("(")
            names = [cursor.name() for _ in cursor.items(opener)] if opener else [cursor.name()]
            seen = set()
            for name, span in names:
                if name in seen and name != "_":
                    raise cursor.source.error(span, f"there are two parameters named `{name}`")
                seen.add(name)
            layers.append(tuple(t.Binder(name) for name, _ in names))
        return layers

    def function(self, keyword: Token) -> Recursive[t.Term]:
        layers = self.parameter_lists()
        if not layers:
            raise self.cursor.unexpected("a parameter, or `()` for none")
        self.cursor.expect(".", keyword)
        return (yield from self.abstraction(layers, keyword.span))

    def abstraction(self, layers: list[tuple[t.Binder, ...]], start: Span) -> Recursive[t.Term]:
        mark, curried = self.scope.mark(), len(layers[1:])
        self.scope.enter(binder for layer in layers for binder in layer)
        self.cursor.deepen(curried)
        term: t.Term = yield self.expression()
        self.cursor.deepen(-curried)
        self.scope.leave(mark)
        for layer in reversed(layers):
            term = t.Lam(self.cursor.since(start), layer, term)
        return term

    def conditional(self) -> Recursive[t.Term]:
        cursor, branches = self.cursor, []
        while cursor.next.kind in ("if", "if0"):
            keyword = cursor.take()
            test = yield self.expression()
            cursor.expect("then", keyword)
            branches.append((keyword, test, (yield self.expression(sequence=False))))
            cursor.expect("else", keyword)
        term: t.Term = yield self.expression(sequence=False)
        for keyword, test, then in reversed(branches):
            term = (t.If if keyword.kind == "if" else t.If0)(keyword.span, test, then, term)
        return term

    def match(self) -> Recursive[t.Term]:
        cursor = self.cursor
        keyword = cursor.take()
        subject = yield self.expression()
        cursor.expect("with", keyword)
        cursor.accept("|")
        arms: list[t.Arm] = []
        while not arms or cursor.accept("|"):
            pattern, binders = parse_pattern(cursor, self.scope)
            cursor.expect("->", keyword)
            mark = self.scope.mark()
            self.scope.enter(binders)
            arms.append(t.Arm(pattern, binders, (yield self.expression())))
            self.scope.leave(mark)
        cursor.expect("end", keyword)
        return t.Match(keyword.span, subject, tuple(arms))

    def operation(self, loosest: int) -> Recursive[t.Term]:
        """Parse operands that are joined by operators which bind tighter than `loosest`."""
        cursor, start = self.cursor, self.cursor.next.span
        term: t.Term = yield from self.operand()
        while (precedence := _PRECEDENCE.get(cursor.next.kind, 0)) > loosest:
            symbol = cursor.take().kind
            right = yield self.operation(precedence)
            if symbol in t.OPERATORS:
                term = t.Op(cursor.since(start), t.OPERATORS[symbol], right, term)
            else:
                term = t.Logical(cursor.since(start), symbol, term, right)
            if precedence == _COMPARISON == _PRECEDENCE.get(cursor.next.kind):
                raise cursor.source.error(
                    cursor.next.span, "comparisons do not chain; write `a < b && b < c`"
                )
        return term

    def operand(self) -> Recursive[t.Term]:
        """Parse `{ "-" } call { "@" locus }`."""
        cursor, signs = self.cursor, []
        while sign := cursor.accept("-"):
            signs.append(sign.span)
        start, nesting = cursor.next.span, cursor.nesting
        term: t.Term = yield from self.atom()
        while cursor.next.kind in _ATOMS:
            opener = cursor.accept("(")
            arguments = (yield self.items(opener)) if opener else ((yield self.atom()),)
            term = self.call(term, arguments, cursor.since(start))
        while cursor.accept("@"):
            cursor.deepen()
            locus = yield self.locus()
            term = self.place(term, locus, cursor.since(start))
        cursor.nesting = nesting
        for span in map(cursor.since, reversed(signs)):
            if isinstance(term, t.Lit) and isinstance(term.value, int | float):
                term = t.Lit(span, -term.value)
            else:
                term = t.Neg(span, term)
        return term

    def call(self, function: t.Term, arguments: tuple[t.Term, ...], span: Span) -> t.Term:
        match function:
            case t.Builtin(_, t.Constructor() as shape) | t.Build(_, t.Constructor() as shape, ()):
                self.scope.check_fields(shape, len(arguments), span)
                return t.Build(span, shape, arguments)
        return t.App(span, function, arguments)

    def locus(self) -> Recursive[str | t.Term]:
        if opener := self.cursor.accept("("):
            term: t.Term = yield self.expression()
            self.cursor.expect(")", opener)
            return term
        if self.cursor.next.kind != NAME:
            raise self.cursor.unexpected("a locus's name, or an expression in round brackets")
        token = self.cursor.take()
        return self.scope.locus(token.text, token.span)

    def place(self, body: t.Term, locus: str | t.Term, span: Span) -> t.Term:
        if isinstance(locus, t.Term):
            return t.AtComputed(span, body, locus)
        if locus != t.ANY:
            return t.At(span, body, locus)
        if isinstance(body, t.Lam):
            return t.Anywhere(span, body)
        self.scope.refuse(span, lambda: "`any` applies to functions only, as in `{λx. x} @ any`")
        return body

    def atom(self) -> Recursive[t.Term]:
        cursor = self.cursor
        if cursor.next.kind not in _ATOMS:
            raise cursor.unexpected("an expression")
        token = cursor.take()
        if token.kind == NAME:
            return self.scope.term(str(token.value), token.span)
        if token.kind == LITERAL:
            return t.Lit(token.span, token.value)
        if token.kind == "{":
            term: t.Term = yield self.expression()
            cursor.expect("}", token)
            return term
        opener = cursor.expect("(", token) if token.kind == "par" else token
        items: tuple[t.Term, ...] = yield self.items(opener)
        span = cursor.since(token.span)
        if token.kind == "[":
            return t.Build(span, list, items)
        if not items:
            return t.Lit(span, None)
        if token.kind == "par":
            thunks = tuple(t.Lam(item.span, (), item, "<par>") for item in items)
            return t.App(span, t.Builtin(token.span, "par"), thunks)
        return items[0] if cursor.is_grouping(len(items)) else t.Build(span, tuple, items)

    def items(self, opener: Token) -> Recursive[tuple[t.Term, ...]]:
        items = []
        for _ in self.cursor.items(opener):
            items.append((yield self.expression()))
        return tuple(items)


def _named(value: t.Term, name: str) -> t.Term:
    """If `value` is a function, give it `name` for tracebacks. Return any other term as it is."""
    match value:
        case t.Lam():
            return replace(value, name=name)
        case t.Anywhere(_, function):
            return replace(value, function=replace(function, name=name))
        case t.At(_, t.Lam() as function) | t.AtComputed(_, t.Lam() as function):
            return replace(value, body=replace(function, name=name))
    return value


def parse_pattern(cursor: Cursor, scope: Scope) -> tuple[t.Pattern, tuple[t.Binder, ...]]:
    """Parse the pattern at the cursor. Return it, and its variables from left to right."""
    parser = _PatternParser(cursor, scope)
    return trampoline(parser.pattern()), tuple(parser.binders.values())


class _PatternParser:
    def __init__(self, cursor: Cursor, scope: Scope) -> None:
        self.cursor = cursor
        self.scope = scope
        self.binders: dict[str, t.Binder] = {}

    def pattern(self) -> Recursive[t.Pattern]:
        cursor = self.cursor
        if opener := cursor.accept("("):
            items: tuple[t.Pattern, ...] = yield self.items(opener)
            if cursor.is_grouping(len(items)):
                return items[0]
            return t.Unpack(tuple, items) if items else t.Equal(None)
        if opener := cursor.accept("["):
            return (yield from self.list_pattern(opener))
        if cursor.next.kind == NAME:
            return (yield from self.named())
        negative = cursor.accept("-")
        value = cursor.next.value
        if cursor.next.kind != LITERAL or (negative and type(value) is not int):
            raise cursor.unexpected("an integer" if negative else "a pattern")
        if isinstance(value, float):
            raise cursor.source.error(cursor.next.span, "a float is no pattern; test it with `if`")
        cursor.take()
        return t.Equal(-value if negative and isinstance(value, int) else value)

    def items(self, opener: Token) -> Recursive[tuple[t.Pattern, ...]]:
        self.cursor.deepen()
        items = []
        for _ in self.cursor.items(opener):
            items.append((yield self.pattern()))
        self.cursor.deepen(-1)
        return tuple(items)

    def list_pattern(self, opener: Token) -> Recursive[t.Pattern]:
        self.cursor.deepen()
        items, rest = [], None
        for _ in self.cursor.items(opener):
            if rest is not None:
                raise self.cursor.unexpected("`]` after the rest of the list")
            if self.cursor.accept(".."):
                rest = self.bind()
            else:
                items.append((yield self.pattern()))
        self.cursor.deepen(-1)
        return t.Unpack(list, tuple(items), rest)

    def named(self) -> Recursive[t.Pattern]:
        cursor = self.cursor
        constructor = self.scope.constructor(str(cursor.next.value))
        if constructor is None and cursor.tokens[cursor.position + 1].kind != "(":
            return self.bind()
        name, span = cursor.name()
        if constructor is None:
            self.scope.unknown_constructor(name, span)
        items = (yield self.items(opener)) if (opener := cursor.accept("(")) else ()
        constructor = constructor or t.Constructor(name, len(items))
        self.scope.check_fields(constructor, len(items), span)
        return t.Unpack(constructor, items)

    def bind(self) -> t.Bind:
        name, span = self.cursor.name()
        if name in self.binders:
            self.scope.refuse(span, lambda: f"`{name}` is bound twice in this pattern")
        if name != "_":
            self.binders[name] = t.Binder(name)
        return t.Bind(name)
