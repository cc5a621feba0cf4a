"""What a compiled program needs as it runs: its loader, the builtin functions, and its values.

This is the only part of the language that may import the runtime: `handles/` and the layers below
it. It imports the compiler for type annotations only, because nodes do not compile.
"""

from dcesh_ray.language.builtins.loading import run
from dcesh_ray.language.builtins.values import show, to_json

__all__ = ["run", "show", "to_json"]
