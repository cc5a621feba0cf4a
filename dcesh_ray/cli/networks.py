"""The commands for named networks."""

from __future__ import annotations

import json
import logging
import sys

from dcesh_ray._errors import DceshError, did_you_mean
from dcesh_ray._network import jobs_of, keepers_status_of, open_network
from dcesh_ray.cluster import named_driver
from dcesh_ray.cluster.status import age, as_text
from dcesh_ray.cluster.topology import read_topology
from dcesh_ray.handles.sharing import NetworkJob


def list_networks(address: str | None, as_json: bool) -> None:
    names = named_driver.known_names(address)
    print(json.dumps(names) if as_json else "\n".join(names) or "There is no named network.")


def show_status(name: str, address: str | None, as_json: bool) -> None:
    with open_network(None, address, False, name, is_onlooker=True) as network:
        loci, jobs = keepers_status_of(network), jobs_of(network)
    if as_json:
        print(json.dumps({"name": name, "loci": loci, "jobs": jobs}))
        return
    print(repr(loci))
    if jobs:
        rows = [
            (n, j["state"], j["function"], j["locus"], age(j["seconds"]), str(j["retries"]))
            for n, j in jobs.items()
        ]
        print(f"\n{as_text([('job', 'state', 'function', 'locus', 'for', 'retries'), *rows])}")


def show_log(name: str, job_name: str, address: str | None, follow: bool) -> None:
    # A job's records have passed its own driver's levels already.
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter(logging.BASIC_FORMAT))
    handler.addFilter(lambda record: hasattr(record, "locus"))
    with open_network(None, address, False, name, is_onlooker=True) as network:
        jobs = jobs_of(network)
        if job_name not in jobs:
            listed = f"; its jobs are {', '.join(jobs)}" if jobs else "; it has none"
            raise DceshError(
                f"`{name}` has no job `{job_name}`{did_you_mean(job_name, jobs) or listed}"
            )
        job = network.shared[job_name]
        assert isinstance(job, NetworkJob)
        logging.root.addHandler(handler)
        try:
            job.follow(waits=follow).result()
        finally:
            logging.root.removeHandler(handler)


def stop(name: str, address: str | None) -> None:
    named_driver.stop_by_name(name, read_topology(None, address=address))
    print(f"Stopped {name}.")


def resize(name: str, locus: str, least: int, most: int | None, address: str | None) -> None:
    with open_network(None, address, False, name, is_onlooker=True) as network:
        network.resize(locus, least, most)
    print(f"Asked for {least}{'' if most in (None, least) else f' to {most}'} of {locus}.")
