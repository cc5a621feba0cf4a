"""What is special to one outside library. Each has a file here, named after its package.

An adapter is loaded only once the user's program has imported its library.
"""

from dcesh_ray.integrations.interface import Integration, Mode
from dcesh_ray.integrations.loaded import loaded_integrations

__all__ = ["Integration", "Mode", "loaded_integrations"]
