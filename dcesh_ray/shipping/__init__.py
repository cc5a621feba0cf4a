"""The Python front end: functions and classes pinned to a locus, and the code that they load."""

from dcesh_ray.shipping.definitions import ANY
from dcesh_ray.shipping.pinned import pin

__all__ = ["ANY", "pin"]
