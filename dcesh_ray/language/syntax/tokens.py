"""A program's text, its tokens, and the cursor by which the parser reads them."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from dcesh_ray._errors import SourceError, located
from dcesh_ray.language.syntax.terms import Literal, Span

MAX_CHARACTERS = 4_000_000
MAX_DIGITS = 4_000

KEYWORDS = frozenset(
    ["let", "rec", "and", "in", "data", "if", "if0", "then", "else", "match", "with", "end", "par"]
)
NAME, LITERAL, EOF = "a name", "a literal", "the end of the program"

_TOKEN = re.compile(
    r"""
      (?P<blank>   [^\S\n]+ | \#[^\n]* )
    | (?P<newline> \n )
    | (?P<number>  [0-9]+ (?:\.[0-9]+)? (?:[eE][+-]?[0-9]+)? )
    | (?P<symbol>  \|\| | && | [=!<>]= | // | -> | \.\. | [-+*/%<>=|;,.@()\[\]{}λ\\] )
    | (?P<word>    (?: [A-Za-z0-9_] | [^\x00-\x7f\sλ] )++ '* )
    | (?P<string>  " (?: [^"\\\n] | \\. )*+ " )
    | (?P<stray>   . )
    """,
    re.VERBOSE,
)

_ADVICE = {
    '"': 'this string is not closed on its line; end it with `"`, and write a line break as `\\n`',
    "'": 'strings are written in double quotes, as in "text"',
    "!": "unexpected `!`; write `not(x)`, or `!=` to compare",
    "&": "unexpected `&`; did you mean `&&`?",
    "\0": "a NUL character; this is binary data, or text in UTF-16",
    "\ufffd": "a character that was lost in decoding; save the program as UTF-8",
    **dict.fromkeys("“”„‘’", 'a curly quote, as word processors make; use a straight one (")'),
    **dict.fromkeys("–—−", "a typographic dash, as word processors make; use a plain `-`"),
    "→": "unexpected `→`; write `->`",
}


class Source:
    """A program's text, with no byte-order mark and with one kind of line break."""

    def __init__(self, text: str, filename: str) -> None:
        self.text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self.filename = filename

    def error(self, span: Span, message: str) -> SourceError:
        return SourceError(located(message, self.filename, self.text, span.line, span.column))


class Token(NamedTuple):
    """A word, a literal or a symbol. The `kind` of a keyword or a symbol is its own text."""

    kind: str
    text: str
    span: Span
    value: Literal = None

    def __str__(self) -> str:
        if self.kind == EOF:
            return EOF
        return f"`{self.text}`" if len(self.text) <= 40 else f"`{self.text[:37]}...`"


def tokenize(source: Source) -> list[Token]:
    """Split `source` into tokens, ending with one of kind `EOF`."""
    if len(source.text) > MAX_CHARACTERS:
        raise source.error(
            Span(1, 1, 1, 1),
            f"the program is longer than {MAX_CHARACTERS:,} characters; pass large data in by name",
        )
    tokens: list[Token] = []
    line, line_start = 1, -1
    for found in _TOKEN.finditer(source.text):
        group, text = found.lastgroup, found.group()
        if group == "blank":
            continue
        if group == "newline":
            line, line_start = line + 1, found.start()
            continue
        span = Span(line, found.start() - line_start, line, found.end() - line_start)
        if group == "symbol":
            tokens.append(Token("λ" if text == "\\" else text, text, span))
        elif group == "word":
            tokens.append(_word(source, text, span))
        elif group == "number":
            following = source.text[found.end() : found.end() + 1]
            tokens.append(Token(LITERAL, text, span, _number(source, text, following, span)))
        elif group == "string":
            tokens.append(Token(LITERAL, text, span, _string(source, text, span)))
        else:
            raise source.error(span, _stray(text))
    _, _, line, column = tokens[-1].span if tokens else (1, 1, 1, 1)
    return [*tokens, Token(EOF, "", Span(line, column, line, column))]


def _word(source: Source, text: str, span: Span) -> Token:
    if text in KEYWORDS:
        return Token(text, text, span)
    if text in ("true", "false"):
        return Token(LITERAL, text, span, text == "true")
    if not text.rstrip("'").isidentifier():
        bad = next(n for n, c in enumerate(text) if not ("_" + c if n else c).isidentifier())
        raise source.error(span._replace(column=span.column + bad), _stray(text[bad]))
    # Names are normalised as Python's are, so that they match the caller's variables
    # however an editor composed their accents.
    return Token(NAME, text, span, unicodedata.normalize("NFKC", text))


def _number(source: Source, text: str, following: str, span: Span) -> int | float:
    if following == ".":
        raise source.error(span, "a number has one point, with digits on both sides, as in `1.0`")
    if following.isidentifier() and following != "λ":
        raise source.error(span, f"a number runs into `{following}`; numbers are plain decimals")
    if len(text) > MAX_DIGITS:
        raise source.error(span, f"a number is written with at most {MAX_DIGITS:,} digits")
    if text.isdigit():
        return int(text)
    if math.isinf(float(text)):
        raise source.error(span, "this number is too large for a float")
    return float(text)


def _string(source: Source, text: str, span: Span) -> str:
    try:
        return str(json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        raise source.error(
            span._replace(column=span.column + error.pos),
            "a bad escape; strings are written as in JSON, where a backslash is `\\\\`",
        ) from None


def _stray(character: str) -> str:
    if character in _ADVICE:
        return _ADVICE[character]
    if character.isascii() and character.isprintable():
        return f"unexpected `{character}`"
    name = unicodedata.name(character, "")
    return f"unexpected character U+{ord(character):04X} {name}".rstrip()


MAX_NESTING = 1_000

FORMS = frozenset(["let", "data", "λ", "if", "if0", "match"])
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Cursor:
    """A position in the tokens, which also words the syntax errors that are met there."""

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
        """Return the span from `first` to the last token taken."""
        return first.to(self.tokens[self.position - 1].span)

    def items(self, opener: Token) -> Iterator[None]:
        """Yield before each item between brackets, and take the commas and the closing bracket."""
        closer = _CLOSERS[opener.kind]
        while self.next.kind not in (closer, EOF):
            yield
            if not self.accept(","):
                break
        self.expect(closer, opener)

    def is_grouping(self, count: int) -> bool:
        """Tell whether the round brackets that have just closed only group, as in `(x)`.

        They held `count` items. With a trailing comma, as in `(x,)`, they make a tuple.
        """
        return count == 1 and self.tokens[self.position - 2].kind != ","

    def deepen(self, levels: int = 1) -> None:
        self.nesting += levels
        if self.nesting > MAX_NESTING:
            raise self.source.error(
                self.next.span,
                f"nested more than {MAX_NESTING:,} deep; name the inner parts with `let`",
            )
