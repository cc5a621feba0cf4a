"""What generated code calls while it runs, and the way to run it."""

from dcesh_ray.library.loading import run
from dcesh_ray.library.results import show, to_json

__all__ = ["run", "show", "to_json"]
