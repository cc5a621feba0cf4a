"""What generated code calls while it runs, and the way to run it."""

from dcesh_ray.language.builtins.loading import run
from dcesh_ray.language.builtins.values import show, to_json

__all__ = ["run", "show", "to_json"]
