"""What each name and locus means at the point that the parser has reached."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

from dcesh_ray._errors import SourceError, did_you_mean
from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.terms import Span
from dcesh_ray.language.syntax.tokens import KEYWORDS, Source

BUILTINS = frozenset(
    {"here", "loci", "python", "ref", "get", "set", "len", "nth", "range"}
    | {"map", "filter", "fold", "parmap", "not", "str", "print", "fail"}
)

_FROM_PYTHON = {"True": "true", "False": "false", "None": "()", "or": "||", "lambda": "λ"}

Meaning = t.Binder | t.Constructor


class Scope:
    def __init__(self, source: Source, names: Iterable[str], loci: Collection[str] | None) -> None:
        self._source = source
        self._offered = frozenset(names)
        self._known_loci = None if loci is None else {*loci, "driver"}
        self._meanings: dict[str, list[Meaning]] = {}
        self._entered: list[str] = []
        self.inputs: dict[str, t.Binder] = {}
        self.loci: dict[str, None] = {}
        self.mistake: SourceError | None = None

    def refuse(self, span: Span, message: Callable[[], str]) -> None:
        """Keep the first mistake for later, as a syntax error further on may be its real cause."""
        if self.mistake is None:
            self.mistake = self._source.error(span, message())

    def mark(self) -> int:
        """Return a mark of the present scope, to which `leave` can go back."""
        return len(self._entered)

    def enter(self, meanings: Iterable[Meaning]) -> None:
        for meaning in meanings:
            if meaning.name != "_":
                self._meanings.setdefault(meaning.name, []).append(meaning)
                self._entered.append(meaning.name)

    def leave(self, mark: int) -> None:
        """Forget everything entered since `mark`."""
        while len(self._entered) > mark:
            name = self._entered.pop()
            self._meanings[name].pop()
            if not self._meanings[name]:
                del self._meanings[name]

    def constructor(self, name: str) -> t.Constructor | None:
        meaning = self._meanings.get(name, [None])[-1]
        return meaning if isinstance(meaning, t.Constructor) else None

    def unknown_constructor(self, name: str, span: Span) -> None:
        known = filter(self.constructor, self._meanings)
        self.refuse(span, lambda: f"unknown constructor `{name}`{did_you_mean(name, known)}")

    def check_fields(self, constructor: t.Constructor, count: int, span: Span) -> None:
        name, arity = constructor
        if count != arity:
            fields = "1 field" if arity == 1 else f"{arity} fields"
            self.refuse(span, lambda: f"constructor `{name}` has {fields}, but is given {count}")

    def term(self, name: str, span: Span) -> t.Term:
        if name in self._meanings:
            meaning = self._meanings[name][-1]
            if isinstance(meaning, t.Binder):
                return t.Var(span, meaning)
            return t.Builtin(span, meaning) if meaning.arity else t.Build(span, meaning, ())
        if name in self._offered and name != "_":
            return t.Var(span, self.inputs.setdefault(name, t.Binder(name)))
        if name in BUILTINS:
            return t.Builtin(span, name)
        self.refuse(span, lambda: self._unbound(name))
        return t.Lit(span, None)

    def _unbound(self, name: str) -> str:
        if name == "_":
            return "`_` binds nothing, so it has no value; give the variable a name"
        if name in _FROM_PYTHON:
            return f"unbound name `{name}`; did you mean `{_FROM_PYTHON[name]}`?"
        known = [*KEYWORDS, "true", "false", *BUILTINS, *self._offered, *self._meanings]
        return f"unbound name `{name}`{did_you_mean(name[:100], known)}"

    def locus(self, name: str, span: Span) -> str:
        if name != t.ANY:
            self.loci[name] = None
            if self._known_loci is not None and name not in self._known_loci:
                self.refuse(span, lambda: self._unknown_locus(name))
        return name

    def _unknown_locus(self, name: str) -> str:
        known = sorted(self._known_loci or ())
        if name in self._meanings or name in self._offered:
            return (
                f"unknown locus `{name}`; for the locus that the variable names, write `({name})`"
            )
        advice = did_you_mean(name, known) or f"; the loci are {', '.join(known)}"
        return f"unknown locus `{name}`{advice}"
