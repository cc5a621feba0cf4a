"""Write one program, and mark where its parts run.

The names in `__all__` are the whole public Python interface. Every submodule is private. Every node
imports this file as it starts, so it imports neither Ray nor the language.
"""

from dcesh_ray._api import (
    Executor,
    anywhere,
    at,
    batch,
    broadcast,
    checkpoint,
    durable,
    each,
    loci,
    parmap,
    submit,
    timeout,
)
from dcesh_ray._api import load_ipython_extension as load_ipython_extension
from dcesh_ray._errors import (
    ConflictError,
    DceshError,
    LostChangeWarning,
    NodeLostError,
    PlacementError,
    ProgramError,
    SourceError,
    TopologyError,
    TransferError,
)
from dcesh_ray._network import Network, connect
from dcesh_ray.handles import Job, fetch, here, live, ref, stream

__version__ = "0.1.0"

__all__ = [
    "ConflictError",
    "DceshError",
    "Executor",
    "Job",
    "LostChangeWarning",
    "Network",
    "NodeLostError",
    "PlacementError",
    "ProgramError",
    "SourceError",
    "TopologyError",
    "TransferError",
    "anywhere",
    "at",
    "batch",
    "broadcast",
    "checkpoint",
    "connect",
    "durable",
    "each",
    "fetch",
    "here",
    "live",
    "loci",
    "parmap",
    "ref",
    "stream",
    "submit",
    "timeout",
]
