"""A group's ranks are placed all or none, by one of Ray's placement groups."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import ray
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from dcesh_ray._errors import PlacementError
from dcesh_ray.transports import Options
from dcesh_ray.transports.ray.shortage import demand_of

_POLL_SECONDS = 0.1
#: A bundle must reserve something, also for a rank that asks only for labels.
_TOKEN = {"memory": 1}


class Placements:
    """The groups of one network. They end with the keeper's process, as that has made them."""

    def __init__(self) -> None:
        self._made: dict[str, Any] = {}

    def options_for(self, rank: str, size: int, options: Options) -> Options:
        """Return the options that put a rank's actor in its bundle."""
        group, _, index = rank.partition("/")
        selector, options = options.get("label_selector"), dict(options)
        if group not in self._made:
            labels = {"bundle_label_selector": [selector] * size} if selector else {}
            try:
                bundles = [demand_of(options) or _TOKEN] * size
                self._made[group] = placement_group(bundles, "PACK", **labels)
            except (ValueError, TypeError, ray.exceptions.RayError) as error:
                raise PlacementError(f"Ray cannot place the group `{group}`: {error}") from None
        options.pop("label_selector", None)
        strategy = PlacementGroupSchedulingStrategy(self._made[group], int(index))
        return options | {"scheduling_strategy": strategy}

    def are_waiting(self, names: list[str]) -> dict[str, bool]:
        """For each of these nodes that is a rank, say whether its group still lacks resources."""
        groups = {name: name.partition("/")[0] for name in names}
        made = {group: self._made.get(group) for group in groups.values()}
        waits = {group: not each.wait(_POLL_SECONDS) for group, each in made.items() if each}
        return {name: waits[group] for name, group in groups.items() if group in waits}

    def release(self, names: list[str] | None = None) -> None:
        """Free the resources of these nodes' groups, or of all."""
        groups = self._made if names is None else {name.partition("/")[0] for name in names}
        for made in filter(None, [self._made.pop(group, None) for group in list(groups)]):
            with suppress(Exception):  # A dead cluster holds nothing.
                if ray.is_initialized():
                    remove_placement_group(made)
