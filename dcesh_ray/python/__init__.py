"""The Python front end: functions and classes pinned to a locus, and the code that they load."""

from dcesh_ray.python.definitions import ANY
from dcesh_ray.python.pinned import pin

__all__ = ["ANY", "pin"]
