"""A position in the tokens, and the syntax errors that can be met there."""

from __future__ import annotations

from collections.abc import Iterator

from dcesh_ray._errors import SourceError
from dcesh_ray.language.syntax.source import Source, Span
from dcesh_ray.language.syntax.tokens import EOF, KEYWORDS, NAME, Token, tokenize

MAX_NESTING = 1_000

FORMS = frozenset(["let", "data", "λ", "if", "if0", "match"])
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Cursor:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = tokenize(source)
        self.position = 0
        self.next = self.tokens[0]
        self.nesting = 0

    def take(self) -> Token:
        token = self.next
        if token.kind != EOF:
            self.position += 1
            self.next = self.tokens[self.position]
        return token

    def accept(self, kind: str) -> Token | None:
        return self.take() if self.next.kind == kind else None

    def expect(self, kind: str, opener: Token | None = None) -> Token:
        if self.next.kind == kind:
            return self.take()
        wanted = kind if kind in (NAME, EOF) else f"`{kind}`"
        if opener is not None:
            wanted += f" for the {opener} on line {opener.span.line}"
        raise self.unexpected(wanted)

    def name(self) -> tuple[str, Span]:
        if self.next.kind in KEYWORDS:
            raise self.source.error(
                self.next.span, f"expected a name, but {self.next} is a keyword"
            )
        token = self.expect(NAME)
        return str(token.value), token.span

    def unexpected(self, wanted: str) -> SourceError:
        advice = ""
        if self.next.kind in FORMS and not wanted.startswith("`in`"):
            advice = f"; as an operand or an argument, {self.next} needs brackets round it"
        elif self.next.kind == "=" and wanted.startswith("`then`"):
            advice = "; compare with `==`"
        elif self.next.kind == "and" and not wanted.startswith("`in`"):
            advice = "; did you mean `&&`?"
        return self.source.error(self.next.span, f"expected {wanted}, found {self.next}{advice}")

    def since(self, first: Span) -> Span:
        """From `first` to the last token taken."""
        return first.to(self.tokens[self.position - 1].span)

    def items(self, opener: Token) -> Iterator[None]:
        """Yields before each item between brackets, and takes the commas and the closer."""
        closer = _CLOSERS[opener.kind]
        while self.next.kind not in (closer, EOF):
            yield
            if not self.accept(","):
                break
        self.expect(closer, opener)

    def is_grouping(self, count: int) -> bool:
        """Whether the round brackets just closed, with `count` items, only group: not `(x,)`."""
        return count == 1 and self.tokens[self.position - 2].kind != ","

    def deepen(self, levels: int = 1) -> None:
        self.nesting += levels
        if self.nesting > MAX_NESTING:
            raise self.source.error(
                self.next.span,
                f"nested more than {MAX_NESTING:,} deep; name the inner parts with `let`",
            )
