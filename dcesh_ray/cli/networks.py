"""The commands for named networks."""

from __future__ import annotations

import json
import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from dcesh_ray._errors import DceshError, did_you_mean
from dcesh_ray._network import Network, ask_keeper, node_of, open_network
from dcesh_ray.cluster import activity, applying, by_name, finding, stacks
from dcesh_ray.cluster.status import age, as_text, status_of
from dcesh_ray.cluster.topology import read_topology
from dcesh_ray.handles.sharing import NetworkJob, describe_jobs


def _looking_at(name: str, address: str | None) -> Network:
    return open_network(None, address, False, name, is_onlooker=True)


def _job_of(network: Network, name: str, job_name: str) -> NetworkJob[object]:
    jobs = ask_keeper(network, describe_jobs)
    if job_name not in jobs:
        listed = f"; its jobs are {', '.join(jobs)}" if jobs else "; it has none"
        raise DceshError(
            f"`{name}` has no job `{job_name}`{did_you_mean(job_name, jobs) or listed}"
        )
    job = network.shared[job_name]
    assert isinstance(job, NetworkJob)
    return job


def list_networks(address: str | None, as_json: bool) -> None:
    names = finding.known_names(address)
    lines = (name if is_running else f"{name} (down)" for name, is_running in names.items())
    print(json.dumps(list(names)) if as_json else "\n".join(lines) or "There is no named network.")


def show_status(name: str, address: str | None, as_json: bool) -> None:
    with _looking_at(name, address) as network:
        loci = ask_keeper(network, status_of)
        jobs, drivers = ask_keeper(network, activity.jobs_and_drivers, node_of(network).node_id)
    if as_json:
        print(json.dumps({"name": name, "loci": loci, "jobs": jobs, "drivers": drivers}))
        return
    print(repr(loci))
    if jobs:
        rows = [
            (n, j["state"], j["function"], j["locus"], age(j["seconds"]), str(j["retries"]))
            for n, j in jobs.items()
        ]
        print(f"\n{as_text([('job', 'state', 'function', 'locus', 'for', 'retries'), *rows])}")
    if drivers:
        more = [(n, own["state"], ", ".join(own["waited_for_by"])) for n, own in drivers.items()]
        print(f"\n{as_text([('driver', 'state', 'waited for by'), *more])}")


@contextmanager
def _showing_records() -> Iterator[None]:
    # The records have passed their own driver's levels already.
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter(logging.BASIC_FORMAT))
    handler.addFilter(lambda record: hasattr(record, "locus"))
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


def show_log(name: str, job_name: str, address: str | None, follow: bool) -> None:
    with _looking_at(name, address) as network, _showing_records():
        job = _job_of(network, name, job_name)
        job.follow(waits=follow).result()
        has_failed = ask_keeper(network, describe_jobs).get(job_name, {}).get("state") == "failed"
        if has_failed and (error := job.exception()) is not None:
            traceback.print_exception(error, file=sys.stdout)


def show_recent_output(name: str, locus: str, address: str | None) -> None:
    with _looking_at(name, address) as network, _showing_records():
        found = ask_keeper(network, activity.recent_output, locus)
        for replica, entries in found.items():
            if entries is None or len(found) > 1:
                print(f"==> {replica}{' does not answer' * (entries is None)} <==")
            for stream, payload in entries or ():
                node_of(network).printer.show(stream, payload, None, True)


def show_stacks(name: str, job_name: str | None, address: str | None) -> None:
    with _looking_at(name, address) as network:
        if job_name is not None:
            _job_of(network, name, job_name)
        print(ask_keeper(network, stacks.stacks_of, job_name), end="")


def cancel(name: str, job_name: str, address: str | None) -> None:
    with _looking_at(name, address) as network:
        _job_of(network, name, job_name)
        state = ask_keeper(network, activity.cancel_job, job_name)
    print(f"Cancelled {job_name}." if state == "running" else f"{job_name} was {state} already.")


def apply(name: str, file: str, address: str | None, force: bool, is_dry_run: bool) -> None:
    read_topology(file)  # Mistakes are found before the network is looked for.
    with _looking_at(name, address) as network:
        changes = network.apply(file, force=force, dry_run=True)
        print("\n".join(changes) or "No locus changes.", flush=True)
        if not is_dry_run:
            network.apply(file, force=force)
            print(f"Applied {file}.")


def restart(name: str, locus: str | None, address: str | None, force: bool) -> None:
    if locus is None:
        by_name.restart(name, read_topology(None, address=address), force)
        print(f"Restarted {name}.")
        return
    with _looking_at(name, address) as network:
        print(f"Restarted {', '.join(ask_keeper(network, applying.restart, locus, force))}.")


def stop(name: str, address: str | None) -> None:
    by_name.stop(name, read_topology(None, address=address))
    print(f"Stopped {name}.")


def resize(name: str, locus: str, least: int, most: int | None, address: str | None) -> None:
    with _looking_at(name, address) as network:
        network.resize(locus, least, most)
    print(f"Asked for {least}{'' if most in (None, least) else f' to {most}'} of {locus}.")
