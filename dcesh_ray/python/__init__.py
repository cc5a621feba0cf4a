"""The Python front end: functions and classes pinned to a locus, and the code that they load."""

from dcesh_ray.python.pinned import anywhere, at

__all__ = ["anywhere", "at"]
