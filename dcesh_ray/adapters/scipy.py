from dcesh_ray.adapters.interface import Adapter

ADAPTER = Adapter()
