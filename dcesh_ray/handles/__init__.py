"""What users hold: functions, refs, jobs, streams and `shared`.

`callables.py` is where every call starts, and `refs.py` is where every use of a remote object
does. It may import `node` and the layers below it, and tqdm. It knows nothing of Ray, the language
or pinning.
"""

from dcesh_ray.handles.callables import RemoteCallable, submit
from dcesh_ray.handles.context import (
    current_node,
    find_node,
    here,
    load,
    remote,
    replicas,
    set_process_node,
    start,
)
from dcesh_ray.handles.jobs import Job
from dcesh_ray.handles.objects import Live, fetch, live, locus_of, make_proxy, ref
from dcesh_ray.handles.parallel import par, parmap
from dcesh_ray.handles.refs import FarRef, Ref, RefBase
from dcesh_ray.handles.streams import stream

__all__ = [
    "FarRef",
    "Job",
    "Live",
    "Ref",
    "RefBase",
    "RemoteCallable",
    "current_node",
    "fetch",
    "find_node",
    "here",
    "live",
    "load",
    "locus_of",
    "make_proxy",
    "par",
    "parmap",
    "ref",
    "remote",
    "replicas",
    "set_process_node",
    "start",
    "stream",
    "submit",
]
