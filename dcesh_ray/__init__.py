"""Write one program, and mark where its parts run."""

from dcesh_ray._errors import (
    DceshError,
    NodeLostError,
    PlacementError,
    ProgramError,
    SourceError,
    TopologyError,
    TransferError,
)

__all__ = [
    "DceshError",
    "NodeLostError",
    "PlacementError",
    "ProgramError",
    "SourceError",
    "TopologyError",
    "TransferError",
]
