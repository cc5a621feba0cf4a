"""Works out why a locus has no machine, from what it asked for and what the cluster has."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

Options = dict[str, Any]
Machine = dict[str, Any]  # This is an entry of `ray.nodes()`.
Amounts = dict[str, float]

_ACCELERATOR = "accelerator_type:"
_PRECISION = 0.0001
_MOST_SHOWN = 8


class Shortage(NamedTuple):
    wanted: str
    report: str
    certain: bool
    """Only a new machine would help. Otherwise, what is taken may yet be freed."""


def find_shortage(
    asked: dict[str, Options],
    waiting: list[str],
    machines: list[Machine],
    free: dict[str, Amounts],
    queued: list[Amounts],
) -> Shortage | None:
    """Return what keeps the `waiting` nodes from starting, or None if they are only slow."""

    def shortage(names: list[str], why: str, *, certain: bool) -> Shortage:
        wanted = _requests({name: asked[name] for name in names})
        named = {resource for name in names for resource in demand_of(asked[name])}
        nearest = sorted(machines, key=lambda m: (len(named - set(m["Resources"])), m["NodeName"]))
        lines = [_machine(machine, free, named) for machine in nearest[:_MOST_SHOWN]]
        if len(machines) > _MOST_SHOWN:
            lines.append(f"and {len(machines) - _MOST_SHOWN} more machines")
        has = "".join(f"\n  {line}" for line in lines)
        return Shortage(wanted, f"cannot place {wanted}: {why}.\nThe cluster has:{has}", certain)

    homes = {name: [m for m in machines if _fits(asked[name], m)] for name in asked}
    if homeless := [name for name in waiting if not homes[name]]:
        return shortage(homeless, "no machine has that", certain=True)

    for resource in sorted({resource for name in waiting for resource in demand_of(asked[name])}):
        rivals = [name for name in asked if resource in demand_of(asked[name])]
        need = sum(demand_of(asked[name])[resource] for name in rivals)
        stock = {m["NodeID"]: m["Resources"][resource] for name in rivals for m in homes[name]}
        if need > sum(stock.values()) + _PRECISION / 2:
            why = (
                f"each fits alone, but together they need {_amount(resource, need)}, "
                f"and their machines have {_amount(resource, sum(stock.values()))}"
            )
            return shortage(rivals, why, certain=True)

    if blocked := [
        name for name in waiting if any(_same(demand_of(asked[name]), q) for q in queued)
    ]:
        contested = {resource for name in blocked for resource in demand_of(asked[name])}
        ours = [n for n in asked if n not in blocked and contested & demand_of(asked[n]).keys()]
        holders = f"{_names(ours)} or another job" if ours else "another job or locus"
        return shortage(blocked, f"that is held by {holders}", certain=False)
    return None


def demand_of(options: Options) -> Amounts:
    """Return the resources that Ray reserves for these options."""
    amounts = {
        "CPU": options.get("num_cpus", 0),
        "GPU": options.get("num_gpus", 0),
        "memory": options.get("memory", 0),
        **options.get("resources", {}),
    }
    if "accelerator_type" in options:
        amounts[_ACCELERATOR + options["accelerator_type"]] = 0.001
    return {resource: amount for resource, amount in amounts.items() if amount}


def _same(ours: Amounts, theirs: Amounts) -> bool:
    return bool(ours) and all(
        abs(ours.get(resource, 0) - theirs.get(resource, 0)) < 1.5 * _PRECISION
        for resource in ours | theirs
    )


def _fits(options: Options, machine: Machine) -> bool:
    has, labels = machine["Resources"], machine["Labels"]
    selectors = [
        choice.get("label_selector", {})
        for choice in (options, *options.get("fallback_strategy", ()))
    ]
    return all(has.get(resource, 0) >= n for resource, n in demand_of(options).items()) and any(
        all(_passes(labels.get(label), test) for label, test in selector.items())
        for selector in selectors
    )


def _passes(value: str | None, test: str) -> bool:
    if test.startswith("!"):
        return not _passes(value, test[1:])
    if test.startswith("in("):
        return value in [choice.strip() for choice in test[3:-1].split(",")]
    return value == test


def _requests(asked: dict[str, Options]) -> str:
    alike: dict[str, list[str]] = {}
    for name, options in asked.items():
        parts = [_amount(resource, amount) for resource, amount in demand_of(options).items()]
        parts += [f"label {key}={test}" for key, test in options.get("label_selector", {}).items()]
        alike.setdefault(", ".join(parts), []).append(name)
    return " and ".join(
        f"{_names(names)} ({parts}{' each' * (len(names) > 1)})" for parts, names in alike.items()
    )


def _names(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    shown = ", ".join(f"`{name}`" for name in names[:_MOST_SHOWN])
    return f"{'locus' if len(names) == 1 else 'loci'} {shown}{more}"


def _amount(resource: str, amount: float) -> str:
    if resource.startswith(_ACCELERATOR):
        return f"accelerator {resource.removeprefix(_ACCELERATOR)}"
    return f"{_number(resource, amount)} {resource}"


def _number(resource: str, amount: float) -> str:
    return f"{round(amount / 2**30, 3):g} GiB" if resource == "memory" else f"{amount:g}"


def _machine(machine: Machine, free: dict[str, Amounts], named: Iterable[str]) -> str:
    parts = []
    for resource, total in sorted(machine["Resources"].items()):
        if resource not in named and resource.startswith(("node:", "object_store_memory")):
            continue
        parts.append(_amount(resource, total))
        left = free[machine["NodeID"]].get(resource, 0) if machine["NodeID"] in free else total
        if left < total and not resource.startswith(_ACCELERATOR):
            parts[-1] += f" ({_number(resource, left)} free)"
    labels = machine["Labels"].items()
    parts += [f"label {key}={value}" for key, value in labels if key != "ray.io/node-id"]
    address = machine["NodeManagerAddress"]
    name = machine["NodeManagerHostname" if machine["NodeName"] == address else "NodeName"]
    return f"{name} ({address}): {', '.join(parts)}"
