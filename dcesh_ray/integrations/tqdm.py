"""tqdm: a copy of a bar would count by itself, while the user's bar stood still."""

from tqdm.std import tqdm

from dcesh_ray.integrations import Integration

INTEGRATION = Integration(uncopyable_types=(tqdm,))
