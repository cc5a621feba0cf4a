"""Tokens to patterns."""

from __future__ import annotations

from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.cursor import Cursor
from dcesh_ray.language.syntax.scope import Scope
from dcesh_ray.language.syntax.tokens import LITERAL, NAME, Token
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline


def parse_pattern(cursor: Cursor, scope: Scope) -> tuple[t.Pattern, tuple[t.Binder, ...]]:
    """The pattern at the cursor, and its variables from left to right."""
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
