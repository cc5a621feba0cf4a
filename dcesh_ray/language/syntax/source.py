"""A program's text, and places in it."""

from __future__ import annotations

from typing import NamedTuple

from dcesh_ray._errors import SourceError, located


class Span(NamedTuple):
    """A stretch of text. Lines and columns count characters from 1; the end is exclusive."""

    line: int
    column: int
    end_line: int
    end_column: int

    def to(self, last: Span) -> Span:
        return Span(self.line, self.column, last.end_line, last.end_column)


class Source:
    """Text as the parser sees it: no byte-order mark, and one kind of line break."""

    def __init__(self, text: str, filename: str) -> None:
        self.text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self.filename = filename

    def error(self, span: Span, message: str) -> SourceError:
        return SourceError(located(message, self.filename, self.text, span.line, span.column))
