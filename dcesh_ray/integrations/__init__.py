"""What is special to one outside library. Each has a file here, named after its package.

An adapter is loaded only once the user's program has imported its library.
"""

from dcesh_ray.integrations.interface import Adapter, Mode
from dcesh_ray.integrations.loaded import loaded_adapters

__all__ = ["Adapter", "Mode", "loaded_adapters"]
