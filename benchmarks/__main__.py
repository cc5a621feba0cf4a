"""python -m benchmarks [GROUP ...]: each row beside its peer. The default is all but `groups`."""

from __future__ import annotations

import importlib
import itertools
import sys
import tempfile
from pathlib import Path

import dcesh_ray as dc
from benchmarks import calls, cold_start, in_process, loans, serving, sockets, streams, sturdy
from benchmarks.harness import compare, heading

LOCI = {"A": None, "B": None, "pool": {"replicas": 2}}
GROUPS = {
    "local": calls.local_rows,
    "calls": calls.call_rows,
    "loans": loans.rows,
    "pool": calls.pool_rows,
    "streams": streams.rows,
    "sockets": sockets.rows,
}


def main(wanted: list[str]) -> None:
    known = [*GROUPS, "direct", "modules", "in-process", "serving", "sturdy", "training"]
    known += ["named", "start"]
    if not set(wanted) <= {*known, "groups"}:
        sys.exit(f"the groups are: {', '.join(known)}, and groups, which needs Ray Train")
    wanted = wanted or known
    heading()
    if groups := [GROUPS[name] for name in wanted if name in GROUPS]:
        with dc.connect({"loci": LOCI}, local=True) as net:
            for rows in groups:
                for row in rows(net):
                    compare(row)
    if "direct" in wanted:
        with dc.connect({"links": "direct", "loci": LOCI}, local=True) as net:
            for row in itertools.chain(calls.direct_rows(net), sockets.rows(net, is_direct=True)):
                compare(row)
    if "modules" in wanted:
        for links, label in (("actor", ""), ("direct", "direct links: ")):
            with dc.connect({"links": links, "loci": LOCI}, local=True) as net:
                for row in calls.module_rows(net, label):
                    compare(row)
    if "in-process" in wanted:
        for row in in_process.rows():
            compare(row)
    if "serving" in wanted:
        with dc.connect(serving.TOPOLOGY, local=True) as net:
            for row in serving.rows(net):
                compare(row)
    if "sturdy" in wanted:
        with (
            tempfile.TemporaryDirectory() as folder,
            dc.connect({"storage_path": folder, "loci": ["A", "B"]}, local=True),
        ):
            for row in sturdy.rows(Path(folder)):
                compare(row)
    if "named" in wanted:
        for row in importlib.import_module("benchmarks.named").rows():
            compare(row)
    if "training" in wanted:  # last, as every call carries PyTorch's modes once it is imported
        for links in ("actor", "direct"):
            with dc.connect({"links": links, "loci": LOCI}, local=True) as net:
                training = importlib.import_module("benchmarks.training")
                for row in training.rows(net, is_direct=links == "direct"):
                    compare(row)
    if "groups" in wanted:
        for row in importlib.import_module("benchmarks.groups").rows():
            compare(row)
    if "start" in wanted:
        for row in cold_start.rows():
            compare(row)


if __name__ == "__main__":
    main(sys.argv[1:])
