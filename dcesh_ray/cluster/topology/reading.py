"""A topology says which loci there are, and what each asks of the cluster."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dcesh_ray._errors import TopologyError, did_you_mean
from dcesh_ray._files import display_name, read_text
from dcesh_ray.cluster.topology import options as read
from dcesh_ray.cluster.topology.entry import Entry, PythonEntry, parse_yaml

MAX_REPLICAS = MAX_THREADS = 1024

_RESERVED = {"driver": "the user's own process", "any": "functions that run where they are called"}
_KEYS = ("root", "address", "wait_for_resources", "runtime_env", "links", "storage_path", "loci")
_LOCUS_KEYS = (
    "dial_in",
    "ranks",
    "replicas",
    "min_replicas",
    "max_replicas",
    "downscale_delay_s",
    "max_restarts",
    "max_concurrency",
    "lost_after",
    "storage_path",
    "checkpoint_interval",
    "runtime_env",
    *read.PLACEMENT,
)
_NOT_FOR_DEVICES = {
    **dict.fromkeys(read.PLACEMENT, "the cluster does not place this locus, so remove it"),
    **dict.fromkeys(
        ("replicas", "min_replicas", "downscale_delay_s"),
        "a pool of devices has those that dial in, up to `max_replicas`",
    ),
    "max_restarts": "a device may start again any number of times",
    "runtime_env": "install the packages on the device, and set the variables there",
}
_NOT_FOR_GROUPS = {
    **dict.fromkeys(
        ("replicas", "min_replicas", "max_replicas", "downscale_delay_s"),
        "a group has one size, and each call runs on all of it. Remove one of the two",
    ),
    "dial_in": "the cluster must place all ranks at once. For devices, use `max_replicas`",
    **dict.fromkeys(
        ("scheduling_strategy", "fallback_strategy"),
        "ranks are packed onto few machines. Steer them with `label_selector`",
    ),
}
_STORAGE_URL = re.compile(r"(s3a?|gs|az|abfss?|https)://[^/\s]")
_ADDRESS = re.compile(r"auto|local|ray://[^\s/]+|[^\s/]+:[0-9]{1,5}")


@dataclass(frozen=True)
class Locus:
    """What one locus asks for."""

    replicas: int | None = None
    """The size of a pool, or its least size; `None` for a single node."""
    max_restarts: int = 0
    """How often a lost node is replaced. As in Ray, -1 means without end."""
    options: dict[str, Any] = field(default_factory=lambda: {"num_cpus": 0})
    """Ray's actor options."""
    max_concurrency: int | None = None
    """How many calls run at once, each on a thread of its own."""
    lost_after: float | None = None
    """The seconds of silence after which its node is lost."""
    cpus: float = field(default=0, compare=False)
    """The `num_cpus` that it asked for, which is kept even when `local` reserves none."""
    storage_path: str | None = None
    checkpoint_interval: float = 0
    max_replicas: int | None = None
    """Set for a pool that follows its load."""
    downscale_delay_s: float = 300
    dial_in: bool = False
    """Whether a device serves it. Then the options are those of its mailbox."""
    is_group: bool = False
    """Whether its replicas are ranks, which start, run each call, and end together."""


@dataclass(frozen=True)
class Topology:
    """A checked topology. Two are equal if they would start the same network."""

    root: str = "main"
    address: str | None = None
    local: bool = False
    wait_for_resources: float = 0
    runtime_env: dict[str, Any] = field(default_factory=dict)
    loci: dict[str, Locus] = field(default_factory=dict)
    open: bool = False
    """Whether no loci were declared, so that each is made when it is first named."""
    links: str = "actor"
    storage_path: str | None = None


def read_topology(
    topology: str | os.PathLike[str] | Mapping[str, Any] | Sequence[str] | Topology | None,
    *,
    address: str | None = None,
    local: bool = False,
) -> Topology:
    """Check a YAML file, a dict of the same shape or a list of names, or raise `TopologyError`."""
    if isinstance(topology, Topology):
        return topology
    if address is not None and not isinstance(address, str):
        raise TopologyError(f"an address is text such as 'auto' or 'HOST:PORT', not {address!r}")
    if topology is None:
        return Topology(address=None if local else address, local=local, open=True)
    if isinstance(topology, str | os.PathLike):
        entry = parse_yaml(read_text(topology, TopologyError), display_name(topology))
    else:
        entry = PythonEntry(topology)

    given = _sections(entry)
    shared = read.runtime_env(given.get("runtime_env"), {})
    is_open = "loci" not in given
    loci = {} if is_open else _loci(given["loci"], shared, local)
    written_address = _address(given["address"]) if "address" in given else None
    wait = given.get("wait_for_resources")
    return Topology(
        root=_root(given["root"], loci) if "root" in given else next(iter(loci), "main"),
        address=None if local else address or written_address,
        local=local,
        wait_for_resources=read.amount(wait, "wait_for_resources") if wait else 0,
        runtime_env=shared,
        loci=loci,
        open=is_open,
        links=_links(given["links"]) if "links" in given else "actor",
        storage_path=_storage_path(given.get("storage_path")),
    )


def check_locus_name(name: object) -> None:
    """Raise `TopologyError` unless `name` can name a locus."""
    if not isinstance(name, str):
        raise TopologyError(f"a locus's name is a string, not {name!r:.60}")
    if name in _RESERVED:
        raise TopologyError(f"`{name}` is reserved for {_RESERVED[name]}; choose another name")
    if not name:
        raise TopologyError("a locus's name cannot be empty")
    for character in name:
        if character in "/#:," or character.isspace() or not character.isprintable():
            raise TopologyError(
                f"a locus's name cannot contain {character!r}, as {name!r:.60} does"
            )


def _sections(entry: Entry) -> dict[str, Entry]:
    if entry.items() is not None:
        return {"loci": entry}
    if entry.pairs() is None:
        raise entry.error(
            f"a topology is a mapping with `loci`, or a list of names, not {entry.describe()}"
        )
    keys = {name: place for name, place, _ in read.pairs(entry, "topology")}
    for name, place in keys.items():
        if "loci" not in keys and not did_you_mean(name, _KEYS):
            raise place.error(f"unknown key `{name}`; if it is a locus, put it under `loci`")
    given = read.fields(entry, "topology", _KEYS, read.MISPLACED)
    if "loci" not in given and (
        given.keys().isdisjoint(("links", "storage_path")) or "loci" in keys
    ):
        raise keys.get("loci", entry).error("a topology needs at least one locus under `loci`")
    return given


def _loci(entry: Entry, shared: dict[str, Any], local: bool) -> dict[str, Locus]:
    declared = entry.pairs()
    if declared is None:
        if (names := entry.items()) is None:
            raise read.wrong(entry, "loci", "a mapping of names to options, or a list of names")
        declared = [(name, PythonEntry(None)) for name in names]
    if not declared:
        raise entry.error("a topology needs at least one locus")
    loci = {}
    for place, options in declared:
        if (name := place.text()) is None:
            raise place.error(f"a locus's name is text, not {place.describe()}")
        _check_name(place, name)
        if name in loci:
            raise place.error(f"duplicate locus `{name}`")
        if name in _LOCUS_KEYS and not options.is_empty() and options.pairs() is None:
            raise place.error(f"`{name}` is an option; indent it under the locus that it is for")
        loci[name] = _locus(name, options, shared, local)
    return loci


def _locus(name: str, entry: Entry, shared: dict[str, Any], local: bool) -> Locus:
    given = read.fields(entry, name, _LOCUS_KEYS, read.REFUSED)
    # Placement is checked under `local` too, so that what passes on a laptop passes on a cluster.
    placement = {
        key: read.PLACEMENT[key](given[key], key) for key in given if key in read.PLACEMENT
    }
    options = Locus().options | ({} if local else placement)
    if environment := read.runtime_env(given.get("runtime_env"), shared):
        options["runtime_env"] = environment
    for key in given.keys() & _NOT_FOR_GROUPS.keys() if "ranks" in given else ():
        raise given[key].error(f"`{key}` cannot stand beside `ranks`: {_NOT_FOR_GROUPS[key]}")
    is_dialled = _dials_in(given) and not local
    (replicas, most), restarts = _bounds(given), -1 if is_dialled else 0
    if "max_restarts" in given:
        expected = "a whole number, 0 or more (or -1 for no limit)"
        restarts = read.whole(given["max_restarts"], "max_restarts", -1, 2**63, expected)
    threads = None
    if "max_concurrency" in given:
        expected = f"a whole number from 1 to {MAX_THREADS}"
        threads = read.whole(given["max_concurrency"], "max_concurrency", 1, MAX_THREADS, expected)
    lost_after = given["lost_after"].number() if "lost_after" in given else None
    if "lost_after" in given and (lost_after is None or lost_after < 1):
        raise read.wrong(given["lost_after"], "lost_after", "a number of seconds, 1 or more")
    interval, delay = given.get("checkpoint_interval"), given.get("downscale_delay_s")
    return Locus(
        replicas=replicas,
        max_restarts=restarts,
        options=options,
        max_concurrency=threads,
        lost_after=lost_after,
        cpus=placement.get("num_cpus", 0),
        storage_path=_storage_path(given.get("storage_path")),
        checkpoint_interval=read.amount(interval, "checkpoint_interval") if interval else 0,
        max_replicas=most,
        dial_in=is_dialled,
        is_group="ranks" in given,
        downscale_delay_s=read.amount(delay, "downscale_delay_s") if delay else 300,
    )


def _dials_in(given: dict[str, Entry]) -> bool:
    if "dial_in" not in given or given["dial_in"].data() is False:
        return False
    if given["dial_in"].data() is not True:
        raise read.wrong(given["dial_in"], "dial_in", "true or false")
    for key, entry in given.items():
        if key in _NOT_FOR_DEVICES:
            raise entry.error(f"`{key}` cannot stand beside `dial_in`: {_NOT_FOR_DEVICES[key]}")
    return True


def _bounds(given: dict[str, Entry]) -> tuple[int | None, int | None]:
    """Read a pool's size, or the least and the most that it may have."""

    def count(key: str, least: int) -> int:
        expected = f"a whole number from {least} to {MAX_REPLICAS}"
        return read.whole(given[key], key, least, MAX_REPLICAS, expected)

    if "ranks" in given:
        return count("ranks", 1), None
    if "replicas" in given:
        for key in given.keys() & {"min_replicas", "max_replicas"}:
            raise given[key].error(f"`{key}` takes the place of `replicas`; remove one of them")
        return count("replicas", 1), None
    if "max_replicas" not in given:
        for key in given.keys() & {"min_replicas", "downscale_delay_s"}:
            raise given[key].error(f"`{key}` needs `max_replicas` beside it")
        return None, None
    least = count("min_replicas", 0) if "min_replicas" in given else 1
    return least, count("max_replicas", max(least, 1))


def _storage_path(entry: Entry | None) -> str | None:
    if entry is None:
        return None
    path = read.text(entry, "storage_path")
    if not path.strip() or "\0" in path or ("://" in path and not _STORAGE_URL.match(path)):
        expected = "a folder, or a URL such as s3://bucket/lab, gs://bucket or az://container"
        raise read.wrong(entry, "storage_path", expected)
    return path


def _root(entry: Entry, loci: dict[str, Locus]) -> str:
    name = read.text(entry, "root")
    if not loci:
        _check_name(entry, name)
    elif name not in loci:
        hint = did_you_mean(name, loci) or f"; the loci are {', '.join(loci)}"
        raise entry.error(f"unknown locus `{name}`{hint}")
    return name


def _address(entry: Entry) -> str:
    address = read.text(entry, "address")
    if not _ADDRESS.fullmatch(address):
        raise read.wrong(entry, "address", "auto, HOST:PORT or ray://HOST:PORT")
    return address


def _check_name(place: Entry, name: str) -> None:
    try:
        check_locus_name(name)
    except TopologyError as failure:
        raise place.error(str(failure)) from None


def _links(entry: Entry) -> str:
    if entry.text() not in ("actor", "direct"):
        raise read.wrong(entry, "links", "actor or direct")
    return read.text(entry, "links")


def differences(has: Topology, wanted: Topology) -> list[str]:
    """List how a network's topology differs from the wanted one, ignoring its address."""
    found = [f"it has no locus `{name}`" for name in wanted.loci if name not in has.loci]
    found += [f"it also has the locus `{name}`" for name in has.loci if name not in wanted.loci]
    for name in filter(wanted.loci.__contains__, has.loci):
        found += differences_of(has.loci[name], wanted.loci[name], f" of `{name}`").values()
    own = ("root", "links", "wait_for_resources", "runtime_env", "storage_path")
    tops = ({key: getattr(each, key) for key in own} for each in (has, wanted))
    return found or list(_unlike("", *tops).values())


def differences_of(has: Locus, wanted: Locus, whose: str = "") -> dict[str, str]:
    """Say how two loci differ, by key."""
    return _unlike(whose, _keys_of(has), _keys_of(wanted))


def _keys_of(locus: Locus) -> dict[str, Any]:
    keys = vars(locus) | locus.options | {"num_cpus": locus.cpus}
    keys["ranks"] = keys.pop("replicas") if keys.pop("is_group") else None
    return {key: value for key, value in keys.items() if key not in ("options", "cpus")}


def _unlike(whose: str, has: dict[str, Any], wanted: dict[str, Any]) -> dict[str, str]:
    # A runtime_env may hold secrets, so its values are never shown.
    return {
        key: f"`{key}`{whose} "
        + ("differs" if key == "runtime_env" else f"is {has.get(key)}, not {wanted.get(key)}")
        for key in sorted(has.keys() | wanted.keys())
        if has.get(key) != wanted.get(key)
    }
