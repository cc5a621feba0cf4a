"""The values of a topology, from YAML or from Python, each able to say where it stands.

YAML is composed but never constructed: the reader asks an entry for the type that it expects. So a
locus named `no` stays a name, and no tag can run code.
"""

from __future__ import annotations

import math
import numbers
import os
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import yaml

from dcesh_ray._errors import TopologyError, located

MAX_CHARACTERS = 2**18
MAX_DEPTH = 32
MAX_VALUES = 100_000

_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {_TAG + kind for kind in ("str", "int", "float", "bool", "null", "seq", "map")}
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,30}(?<!_)")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_CURLY_QUOTES = "“”‘’„«»"


class Entry(ABC):
    """One value. Each accessor returns `None` if the value is of another kind."""

    @abstractmethod
    def error(self, message: str) -> TopologyError:
        """Make an error that points at this value."""

    @abstractmethod
    def pairs(self) -> list[tuple[Entry, Entry]] | None: ...

    @abstractmethod
    def items(self) -> list[Entry] | None: ...

    @abstractmethod
    def text(self) -> str | None: ...

    @abstractmethod
    def number(self) -> float | None:
        """Text counts if it spells a number, as templates and variables give only text."""

    @abstractmethod
    def data(self) -> Any:
        """Return the value as plain data, for an option that only Ray interprets."""

    @abstractmethod
    def is_empty(self) -> bool: ...

    def describe(self) -> str:
        if self.is_empty():
            return "nothing"
        if self.pairs() is not None:
            return "a mapping"
        if self.items() is not None:
            return "a list"
        value = self.data()
        return f'the text "{value[:40]}"' if isinstance(value, str) else f"`{value!r:.40}`"


class PythonEntry(Entry):
    """A value given to `connect`. Its place is the subscripts that lead to it."""

    def __init__(self, value: object, place: str = "topology", depth: int = 0) -> None:
        self._value, self._place, self._depth = value, place, depth
        if depth > MAX_DEPTH:
            raise self.error(f"values are nested more than {MAX_DEPTH} deep")

    def error(self, message: str) -> TopologyError:
        return TopologyError(f"{self._place}: {message}")

    def pairs(self) -> list[tuple[Entry, Entry]] | None:
        if not isinstance(self._value, Mapping):
            return None
        return [(self._at(key, key), self._at(key, value)) for key, value in self._value.items()]

    def items(self) -> list[Entry] | None:
        if not isinstance(self._value, list | tuple):
            return None
        return [self._at(index, item) for index, item in enumerate(self._value)]

    def text(self) -> str | None:
        return str(os.fspath(self._value)) if isinstance(self._value, str | os.PathLike) else None

    def number(self) -> float | None:
        if isinstance(self._value, str):
            return _number_in(self._value)
        if isinstance(self._value, bool) or not isinstance(self._value, numbers.Real):
            return None
        value: Any = self._value
        if not abs(value) < 1e30:  # also NaN
            return None
        return int(value) if isinstance(value, numbers.Integral) else float(value)

    def data(self) -> Any:
        if (pairs := self.pairs()) is not None:
            return {key.data(): value.data() for key, value in pairs}
        if (items := self.items()) is not None:
            return [item.data() for item in items]
        return self._value

    def is_empty(self) -> bool:
        return self._value is None

    def _at(self, key: object, value: object) -> Entry:
        return PythonEntry(value, f"{self._place}[{key!r}]", self._depth + 1)


class YamlEntry(Entry):
    """A value in a YAML file. Its place is a line and a column."""

    def __init__(self, node: yaml.Node, source: _Composer) -> None:
        self._node, self._source = node, source

    def error(self, message: str) -> TopologyError:
        return self._source.error(self._node.start_mark.index, message)

    def pairs(self) -> list[tuple[Entry, Entry]] | None:
        if not isinstance(self._node, yaml.MappingNode):
            return None
        own: dict[str, tuple[Entry, Entry]] = {}
        merged: dict[str | None, tuple[Entry, Entry]] = {}
        for key_node, value_node in self._node.value:
            key, value = YamlEntry(key_node, self._source), YamlEntry(value_node, self._source)
            if not isinstance(key_node, yaml.ScalarNode):
                raise key.error(f"a key must be a name, not {key.describe()}")
            if key_node.tag == _TAG + "merge":
                for part in value.items() or [value]:
                    if (inherited := part.pairs()) is None:
                        raise part.error(f"`<<` merges mappings, not {part.describe()}")
                    merged = {pair[0].text(): pair for pair in inherited} | merged
            elif key_node.value in own:
                raise key.error(f"duplicate key `{key_node.value}`")
            else:
                # A key is always a name, even `null`.
                name = yaml.ScalarNode(_TAG + "str", key_node.value, key_node.start_mark)
                own[key_node.value] = (YamlEntry(name, self._source), value)
        return [pair for name, pair in merged.items() if name not in own] + list(own.values())

    def items(self) -> list[Entry] | None:
        if not isinstance(self._node, yaml.SequenceNode):
            return None
        return [YamlEntry(item, self._source) for item in self._node.value]

    def text(self) -> str | None:
        return str(self._node.value) if isinstance(self._node.value, str) else None

    def number(self) -> float | None:
        return _number_in(self._node.value) if isinstance(self._node, yaml.ScalarNode) else None

    def data(self) -> Any:
        if (pairs := self.pairs()) is not None:
            return {key.text(): value.data() for key, value in pairs}
        if (items := self.items()) is not None:
            return [item.data() for item in items]
        if self._node.tag == _TAG + "bool":
            return self._node.value.lower() in ("true", "yes", "on")
        if self.is_empty():
            return None
        is_quoted = getattr(self._node, "style", None) is not None
        return self.text() if is_quoted or (number := self.number()) is None else number

    def is_empty(self) -> bool:
        return self._node.tag == _TAG + "null"


def _number_in(text: str) -> float | None:
    # Numbers are read as decimals. To YAML 1.1, `010` is 8, `1:30` is 90 and `1e9` is text.
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    return float(text) if _DECIMAL.fullmatch(text) and math.isfinite(float(text)) else None


def parse_yaml(text: str, filename: str) -> Entry:
    """Parse the one YAML document in `text`, or raise `TopologyError`."""
    if len(text) > MAX_CHARACTERS:
        raise TopologyError(
            f"{filename}: a topology may have {MAX_CHARACTERS:,} characters at most"
        )
    try:
        composer = _Composer(text, filename)
        node = composer.get_single_node()
    except yaml.reader.ReaderError as failure:
        message = f"YAML does not allow the character U+{ord(text[failure.position]):04X}"
        raise _error_at(filename, text, failure.position, message) from None
    except yaml.MarkedYAMLError as failure:
        raise _error_at(filename, text, *_explain(failure, text)) from None
    except (ValueError, OverflowError):  # PyYAML's scanner passes any \U escape to chr()
        raise composer.error(composer.index, "this escape is not a character") from None
    if node is None:
        raise TopologyError(f"{filename}: the file has only comments; a topology needs `loci:`")
    return YamlEntry(node, composer)


class _Composer(yaml.SafeLoader):
    """A YAML reader that refuses tags, look-alike characters, and aliases that expand too far."""

    def __init__(self, text: str, filename: str) -> None:
        super().__init__(text)
        self._text, self._filename = text, filename
        self._depth = 0
        self._extent: dict[int, tuple[int, int]] = {}  # values and depth, with aliases expanded

    def error(self, index: int, message: str) -> TopologyError:
        return _error_at(self._filename, self._text, index, message)

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        start = event.start_mark.index
        if getattr(event, "tag", None) not in (None, *_PLAIN_TAGS):
            raise self.error(start, "YAML tags are not allowed; quote a value that starts with `!`")
        if isinstance(event, yaml.ScalarEvent) and event.style is None:
            self._refuse_look_alikes(start, event.value)
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self.error(start, f"values are nested more than {MAX_DEPTH} deep")
        node = super().compose_node(parent, index)
        self._depth -= 1
        assert node is not None
        if id(node) not in self._extent:
            if isinstance(event, yaml.AliasEvent):
                raise self.error(start, "this alias is inside the value that it names")
            self._measure(node, start)
        return node

    def _measure(self, node: yaml.Node, start: int) -> None:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in node.value for child in pair]
        extents = [self._extent[id(child)] for child in children]
        values = 1 + sum(values for values, _ in extents)
        depth = 1 + max((depth for _, depth in extents), default=0)
        if values > MAX_VALUES:
            raise self.error(start, f"with its aliases, this has more than {MAX_VALUES:,} values")
        if depth > MAX_DEPTH:
            raise self.error(start, f"values are nested more than {MAX_DEPTH} deep")
        self._extent[id(node)] = (values, depth)

    def _refuse_look_alikes(self, start: int, value: str) -> None:
        if value and value[0] in _CURLY_QUOTES:
            raise self.error(start, 'YAML does not take curly quotes; use straight ones (")')
        if found := _look_alike(value):
            raise self.error(start + found[0], found[1])


def _look_alike(text: str) -> tuple[int, str] | None:
    for offset, character in enumerate(text):
        if character == "：" or (
            character != " " and unicodedata.category(character) in ("Zs", "Cf")
        ):
            name = unicodedata.name(character).lower()
            fix = "type `: `" if character == "：" else "delete it, or type a plain space"
            return offset, f"this is a {name} (U+{ord(character):04X}); {fix}"
    return None


def _explain(failure: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    index = failure.problem_mark.index if failure.problem_mark else 0
    problem = failure.problem or "this is not YAML"
    line_start = text.rfind("\n", 0, index) + 1
    if text[index : index + 1] == "\t":
        return index, "YAML does not allow a tab here; use spaces"
    if text.startswith("```", index):
        return index, "this is a Markdown fence; delete both fence lines"
    if found := _look_alike(text[line_start:index]):
        return line_start + found[0], found[1]
    if "another document" in problem:
        return index, "a topology is one YAML document, and a second starts here"
    if "mapping values are not allowed" in problem:
        return index, "unexpected `:`; check the indentation, and that the line above has its `:`"
    if "<block" in problem:
        return index, "this does not line up with the lines above; check the indentation"
    if failure.context_mark and ("stream" in problem or "expected ':'" in problem):
        index = failure.context_mark.index  # what was left open says more than the end does
    return index, ", ".join(filter(None, [failure.context, problem]))


def _error_at(filename: str, text: str, index: int, message: str) -> TopologyError:
    line, column = text.count("\n", 0, index) + 1, index - text.rfind("\n", 0, index)
    return TopologyError(located(message, filename, text, line, column))
