"""The objects on a keeper that entries can lead to. Each has a file of its own in the record.

An object is described as a *seed*, from which an empty one is made, and the values of some of its
attributes. Only those values can lead to other objects, so objects may form a cycle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from dcesh_ray.handles.broadcasts import KeptSegment
from dcesh_ray.node import Node
from dcesh_ray.node.releases import Packed, Release, Will
from dcesh_ray.node.store import DetachedJob
from dcesh_ray.sturdy import kept
from dcesh_ray.sturdy.rebuilt import Recipe


class Kind(NamedTuple):
    name: str
    cls: type
    attributes: tuple[str, ...]
    seed_of: Callable[[Any], Any]
    make: Callable[[Node, Any], Any]
    #: Whether it is written again as it changes. Its parcels then have files of their own.
    changes: bool = False
    #: This runs once every object of the record has its attributes.
    finish: Callable[[Node, Any], object] = lambda node, thing: None


def _make_log(node: Node, key: str) -> kept.Log:
    log = kept.logs[node, key] = kept.Log(key)
    return log


def _releases(node: Node) -> Any:
    assert node.store is not None
    return node.store.releases


KINDS = (
    Kind(
        "release",
        Release,
        ("contents", "modules", "will", "others", "openers", "cells"),
        lambda release: release.number,
        lambda _, number: Release(number),
        finish=lambda node, release: _releases(node).add(release),
    ),
    Kind("modules", Packed, ("content",), lambda _: None, lambda *_: Packed(LookupError())),
    Kind(
        "will",
        Will,
        ("code", "modules"),
        lambda will: will.driver,
        lambda _, driver: Will(driver),
        finish=lambda node, will: _releases(node).add_will(will),
    ),
    Kind("recipe", Recipe, ("parcel", "log"), lambda _: None, lambda *_: Recipe.__new__(Recipe)),
    Kind(
        "log",
        kept.Log,
        ("version", "entries", "unkept", "is_mapping"),
        lambda log: log.key,
        _make_log,
        changes=True,
        finish=lambda _, log: log.index_again(),
    ),
    Kind("broadcast", KeptSegment, (), KeptSegment.content, KeptSegment.holding),
    Kind(
        "job",
        DetachedJob,
        ("release", "plan", "cells", "history"),
        lambda job: job.function,
        lambda _, function: DetachedJob(function, None, None),
        changes=True,
    ),
)
BY_CLASS = {kind.cls: kind for kind in KINDS}
BY_NAME = {kind.name: kind for kind in KINDS}
