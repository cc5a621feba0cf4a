"""Getting each batch across once and in order, over a route that may lose them. No Ray."""

from dcesh_ray.links.channel import Channel, Packet
from dcesh_ray.links.channels import Channels

__all__ = ["Channel", "Channels", "Packet"]
