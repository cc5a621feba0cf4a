"""The `dcesh` command. Only `dcesh run` on a network imports Ray."""

from dcesh_ray.cli.commands import main

__all__ = ["main"]
