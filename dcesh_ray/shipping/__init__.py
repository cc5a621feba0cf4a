"""The user's code, globals and modules on a node.

`pinned.py` has what `at` makes of a function or a class. A call sends its `Definition`, with the
globals that `uses.py` finds, and `namespaces.py` keeps a version of each of those on both nodes.

Before each call, a driver scans for what the user has changed (`edits.py`) and announces it. A
locus then follows the driver's modules (`importing.py`) and its script (`rebinding.py`). Only the
modules need a locus that owns its process.

This layer may import the core and `handles`.
"""

from dcesh_ray.shipping.definitions import ANY
from dcesh_ray.shipping.pinned import pin

__all__ = ["ANY", "pin"]
