"""Finds lent arrays that share memory. Their copies do not, so a write to one would go unseen."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.kinds import form_of, form_of_type


def find_overlap(written: Collection[int], objects: Collection[Any]) -> tuple[Any, Any] | None:
    """Return an array whose id is in `written`, and another of `objects` over the same memory."""
    kinds = {kind for kind in set(map(type, objects)) if isinstance(form_of_type(kind), Array)}
    spans = sorted(_spans(obj for obj in objects if type(obj) in kinds), key=lambda span: span[0])
    # Those that reach past the current address: the written ones, and the others.
    reaching: dict[bool, list[Any]] = {True: [], False: []}
    for low, high, memory, obj in spans:
        is_written = id(obj) in written
        for group in (True, False) if is_written else (True,):
            reaching[group] = [each for each in reaching[group] if each[0] > low]
            for _, earlier, other in reaching[group]:
                if sys.modules["numpy"].shares_memory(memory, earlier):
                    return (obj, other) if is_written else (other, obj)
        reaching[is_written].append((high, memory, obj))
    return None


def _spans(arrays: Iterable[Any]) -> Iterator[tuple[int, int, Any, Any]]:
    for obj in arrays:
        memory = form_of(obj).on_host(obj)  # type: ignore[attr-defined]
        if memory is not None and memory.size:
            steps = [(n - 1) * step for n, step in zip(memory.shape, memory.strides, strict=True)]
            start = memory.__array_interface__["data"][0]
            low = start + sum(step for step in steps if step < 0)
            yield low, low + sum(map(abs, steps)) + memory.itemsize, memory, obj
