"""The DCESH node: its heaps, its messages, and what crosses. It knows nothing of Ray."""

from dcesh_ray.node.context import here, loci
from dcesh_ray.node.crossing import Code, Container
from dcesh_ray.node.jobs import Job, submit
from dcesh_ray.node.loading import load, remote, start
from dcesh_ray.node.node import Node
from dcesh_ray.node.parallel import par, parmap
from dcesh_ray.node.pointers import Homebound, Pointer, locus_of, ref
from dcesh_ray.node.roster import Roster

__all__ = [
    "Code",
    "Container",
    "Homebound",
    "Job",
    "Node",
    "Pointer",
    "Roster",
    "here",
    "load",
    "loci",
    "locus_of",
    "par",
    "parmap",
    "ref",
    "remote",
    "start",
    "submit",
]
