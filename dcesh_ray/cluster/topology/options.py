"""Ray's actor options as a topology spells them, checked by Ray's rules without importing Ray."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from dcesh_ray._errors import TopologyError, did_you_mean
from dcesh_ray.cluster.topology.entry import Entry

_GROUPS = "a locus with `ranks` is placed as a group; steer others with `label_selector`"
_PRIVATE = "actors have no names; give the whole network one, with connect(..., name=...)"
_REPEATS = "a call runs at most once, unless its function is pinned with `at(locus, retries=N)`"
#: Keys of `runtime_env` that Ray's Jobs and Serve also take on their own.
MISPLACED = {
    key: f"put it under `runtime_env`, as in `runtime_env: {{{key}: ...}}`"
    for key in ("working_dir", "py_modules", "env_vars", "pip")
}
REFUSED = {
    **MISPLACED,
    "autoscaling_config": "write `min_replicas` and `max_replicas` directly under the locus",
    "max_ongoing_requests": "a replica queues any number of calls; `max_concurrency` runs several",
    "num_replicas": "write `replicas`, or `min_replicas` and `max_replicas`",
    "ray_actor_options": "write its keys, such as `num_gpus`, directly under the locus",
    "allow_out_of_order_execution": "the calls from one thread start in order",
    "concurrency_groups": "use `max_concurrency` or `replicas` to run calls at the same time",
    "enable_task_events": "one actor call carries many messages; use a trace to see them",
    "enable_tensor_transport": "values cross in batches, not as the results of actor methods",
    "get_if_exists": _PRIVATE,
    "lifetime": "a node ends with the network; connect(..., name=...) makes one that lasts",
    "max_pending_calls": "a link must never refuse a message",
    "max_retries": _REPEATS,
    "max_task_retries": _REPEATS,
    "name": _PRIVATE,
    "namespace": _PRIVATE,
    "object_store_memory": "Ray does not reserve it for an actor; set it on the machine",
    "placement_group": _GROUPS,
    "placement_group_bundle_index": _GROUPS,
    "placement_group_capture_child_tasks": _GROUPS,
}

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]+)?) ?(?:([KMGT])(i?)B?|B)", re.IGNORECASE)
_LABEL = r"[a-zA-Z0-9](?:[a-zA-Z0-9_.-]{0,61}[a-zA-Z0-9])?"
_LABEL_KEY = re.compile(rf"(?:[a-zA-Z0-9][a-zA-Z0-9_.-]{{0,252}}/)?{_LABEL}")
_LABEL_TEST = re.compile(rf"|!?{_LABEL}|!?in\({_LABEL}(?:, ?{_LABEL})*\)")


def wrong(entry: Entry, key: str, expected: str) -> TopologyError:
    return entry.error(f"`{key}` must be {expected}, not {entry.describe()}")


def pairs(entry: Entry, key: str) -> list[tuple[str, Entry, Entry]]:
    """Return each pair of a mapping as its key's text, its key and its value.

    An entry that is left empty counts as an empty mapping.
    """
    found = [] if entry.is_empty() else entry.pairs()
    if found is None:
        raise wrong(entry, key, "a mapping of `key: value` pairs")
    return [(text(name, "a key"), name, value) for name, value in found]


def fields(
    entry: Entry, key: str, known: Collection[str], refused: Mapping[str, str] = {}
) -> dict[str, Entry]:
    """Read a mapping whose keys must be among `known`. An empty value counts as not given."""
    found = {}
    for name, place, value in pairs(entry, key):
        if name in refused:
            raise place.error(f"`{name}` cannot be set here: {refused[name]}")
        if name not in known:
            hint = did_you_mean(name, known) or f"; the keys are {', '.join(known)}"
            if name.partition(":")[0] in known:
                hint = "; put a space after the colon"
            raise place.error(f"unknown key `{name}` in `{key}`{hint}")
        if not value.is_empty():
            found[name] = value
    return found


def text(entry: Entry, key: str) -> str:
    if (value := entry.text()) is None:
        raise wrong(entry, key, "text")
    return value


def amount(entry: Entry, key: str) -> float:
    if (value := entry.number()) is None or value < 0:
        raise wrong(entry, key, "a number, 0 or more")
    return value


def whole(entry: Entry, key: str, least: int, most: int, expected: str) -> int:
    value = entry.number()
    if value is None or value != int(value) or not least <= value <= most:
        raise wrong(entry, key, expected)
    return int(value)


def _quantity(entry: Entry, key: str) -> float:
    value = amount(entry, key)
    if value and not 0.0001 <= value <= 1e14:
        raise wrong(entry, key, "0, or between 0.0001 and 1e14, as Ray counts resources")
    return value


def _gpus(entry: Entry, key: str) -> float:
    value = _quantity(entry, key)
    if value > 1 and value != int(value):
        raise wrong(entry, key, "a fraction of one GPU or a whole number")
    return value


def _bytes(entry: Entry, key: str) -> int:
    size = entry.number()
    if size is None and (match := _SIZE.fullmatch(entry.text() or "")):
        digits, prefix, binary = match.groups()
        power = "KMGT".index(prefix.upper()) + 1 if prefix else 0
        size = float(digits) * (1024 if binary else 1000) ** power
    if size is None or not 0 <= size <= 1e14:
        raise wrong(entry, key, "a number of bytes, or a size such as 512MiB or 16GB")
    return int(size)


def _resources(entry: Entry, key: str) -> dict[str, float]:
    own_keys = {"CPU": "num_cpus", "GPU": "num_gpus", "memory": "memory"}
    found = {}
    for name, place, value in pairs(entry, key):
        if name in own_keys:
            raise place.error(f"ask for {name} with the locus's `{own_keys[name]}` key")
        if name in ("", "object_store_memory", "bundle"):
            raise place.error(f"Ray does not allow a custom resource named `{name}`")
        found[name] = _quantity(value, name)
    return found


def _selector(entry: Entry, key: str) -> dict[str, str]:
    found = {}
    for name, place, value in pairs(entry, key):
        if not _LABEL_KEY.fullmatch(name):
            raise place.error(f"`{name}` is not a label: use letters, digits, `-`, `_` and `.`")
        found[name] = text(value, name)
        if value.is_empty() or not _LABEL_TEST.fullmatch(found[name]):
            raise wrong(value, name, 'a label test such as a, "!a", "in(a, b)" or "!in(a, b)"')
    return found


def _fallbacks(entry: Entry, key: str) -> list[dict[str, Any]]:
    if (items := entry.items()) is None:
        raise wrong(entry, key, "a list of `label_selector:` entries")
    found = []
    for item in items:
        if (selector := fields(item, key, ["label_selector"]).get("label_selector")) is None:
            raise item.error("a fallback needs a `label_selector`; `{}` takes any machine")
        found.append({"label_selector": _selector(selector, "label_selector")})
    return found


def _strategy(entry: Entry, key: str) -> str:
    if entry.text() not in ("DEFAULT", "SPREAD"):
        raise wrong(entry, key, "DEFAULT or SPREAD")
    return text(entry, key)


PLACEMENT: dict[str, Callable[[Entry, str], Any]] = {
    "num_cpus": _quantity,
    "num_gpus": _gpus,
    "memory": _bytes,
    "accelerator_type": text,
    "resources": _resources,
    "label_selector": _selector,
    "fallback_strategy": _fallbacks,
    "scheduling_strategy": _strategy,
}


def _variables(entry: Entry, key: str) -> dict[str, str]:
    return {name: text(value, name) for name, _, value in pairs(entry, key)}


def _path_or_uri(entry: Entry, key: str) -> str:
    path = text(entry, key)
    if "://" in path:
        return path
    path = os.path.abspath(os.path.expanduser(path))
    if not os.path.exists(path):
        raise entry.error(f"`{key}` names {path}, which does not exist")
    return path


def _list_of(read: Callable[[Entry, str], str]) -> Callable[[Entry, str], list[str]]:
    def read_list(entry: Entry, key: str) -> list[str]:
        if (items := entry.items()) is None:
            raise wrong(entry, key, "a list")
        return [read(item, key) for item in items]

    return read_list


def _packages(entry: Entry, key: str) -> Any:
    if entry.pairs() is not None:
        return entry.data()
    return (_path_or_uri if entry.items() is None else _list_of(text))(entry, key)


def _data(entry: Entry, key: str) -> Any:
    return entry.data()


_RUNTIME_ENV: dict[str, Callable[[Entry, str], Any]] = {
    "env_vars": _variables,
    "pip": _packages,
    "uv": _packages,
    "conda": _data,
    "working_dir": _path_or_uri,
    "py_modules": _list_of(_path_or_uri),
    "py_executable": text,
    "excludes": _list_of(text),
    "preload_modules": _list_of(text),
    "worker_process_setup_hook": text,
    "image_uri": text,
    "container": _data,
    "config": _data,
    "java_jars": _list_of(text),
    "nsight": _data,
    "rocprof_sys": _data,
}


def runtime_env(entry: Entry | None, base: Mapping[str, Any]) -> dict[str, Any]:
    """Merge `entry` over `base` as Ray does: `env_vars` by name, and any other key whole."""
    if entry is None:
        return dict(base)
    readers = _RUNTIME_ENV
    if os.environ.get("RAY_RUNTIME_ENV_PLUGINS"):  # a plugin brings keys of its own
        readers = {name: _data for name, _, _ in pairs(entry, "runtime_env")} | readers
    given = fields(entry, "runtime_env", readers)
    merged = {**base, **{key: readers[key](value, key) for key, value in given.items()}}
    if "env_vars" in base:
        merged["env_vars"] = base["env_vars"] | merged["env_vars"]
    installers = [key for key in ("pip", "uv", "conda") if key in merged]
    if len(installers) > 1:
        raise entry.error(f"Ray takes only one of `{installers[0]}` and `{installers[1]}`")
    return merged
