"""The `dcesh` command. It is the top layer, so it may import the rest of the package and click.

`commands.py` has the flags, `programs.py` and `networks.py` do the work, and `exits.py` reports how
it ended. Ray is imported only by a command that needs a cluster.
"""

from dcesh_ray.cli.commands import main

__all__ = ["main"]
