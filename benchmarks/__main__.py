"""python -m benchmarks [GROUP ...]: each row beside its peer. The default is all groups."""

from __future__ import annotations

import importlib
import sys

import dcesh_ray as dc
from benchmarks import calls, cold_start, sockets
from benchmarks.harness import compare, heading

GROUPS = {
    "local": calls.local_rows,
    "calls": calls.call_rows,
    "payloads": calls.payload_rows,
    "pool": calls.pool_rows,
    "sockets": sockets.rows,
    "training": lambda net: importlib.import_module("benchmarks.training").rows(net),
}


def main(wanted: list[str]) -> None:
    known = [*GROUPS, "start"]
    if not set(wanted) <= set(known):
        sys.exit(f"the groups are: {', '.join(known)}")
    wanted = wanted or known
    heading()
    if groups := [GROUPS[name] for name in wanted if name in GROUPS]:
        topology = {"loci": {"A": None, "B": None, "pool": {"replicas": 2}}}
        with dc.connect(topology, local=True) as net:
            for rows in groups:
                for row in rows(net):
                    compare(row)
    if "start" in wanted:
        for row in cold_start.rows():
            compare(row)


main(sys.argv[1:])
