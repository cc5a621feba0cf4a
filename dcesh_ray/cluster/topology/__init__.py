"""Topologies, read from YAML or from Python values, and checked.

It may import PyYAML and the package's errors and file reader. It imports nothing of the runtime or
of Ray, so that `dcesh check` starts nothing.
"""

from dcesh_ray.cluster.topology.reading import Locus, Topology, check_locus_name, read_topology

__all__ = ["Locus", "Topology", "check_locus_name", "read_topology"]
