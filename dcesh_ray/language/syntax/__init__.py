"""The `.dcesh` language: text to terms. It knows nothing of bytecode or nodes."""

from dcesh_ray.language.syntax.parser import Parsed, parse

__all__ = ["Parsed", "parse"]
