"""Turns the nodes' logs of messages into something to look at.

logs -> timeline -> folding -> diagram -> page      (.html, and notebooks)
                 -> chrome                          (.json)
"""

from dcesh_ray.trace.recording import Trace, check_path, finish

__all__ = ["Trace", "check_path", "finish"]
