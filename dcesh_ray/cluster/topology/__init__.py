"""Reading and checking topologies. It knows nothing of Ray."""

from dcesh_ray.cluster.topology.reading import Locus, Topology, check_locus_name, read_topology

__all__ = ["Locus", "Topology", "check_locus_name", "read_topology"]
