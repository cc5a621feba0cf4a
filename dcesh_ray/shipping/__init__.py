"""The user's code, globals and modules on a node.

`pinned.py` has what `at` makes of a function or a class. A call names its `Definition`, and borrows
the globals that it wants: see `loans/`.

Before each call, a driver scans for the modules that the user has imported or reloaded
(`edits.py`), and announces them. A locus that owns its process follows those (`importing.py`).

In a named network each package of the user's has a version (`versions.py`), and a locus may have
several at once (`packages.py`). Each driver and each release has a table of them (`tables.py`).

This layer may import the core, `handles` and `loans`.
"""

from dcesh_ray.loans.snapshots import ANY
from dcesh_ray.shipping.pinned import pin

__all__ = ["ANY", "pin"]
