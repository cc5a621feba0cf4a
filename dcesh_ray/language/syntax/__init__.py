"""The parser, which turns a program's text into terms.

It may import only the package's errors, and knows nothing of bytecode or nodes.
"""

from dcesh_ray.language.syntax.parser import Parsed, parse

__all__ = ["Parsed", "parse"]
