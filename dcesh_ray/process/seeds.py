"""Each node's random streams follow from the driver's generators as they are at its first call.

So a script that has seeded them repeats, and one that has not is random. Nothing need tell which.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from dcesh_ray.integrations.generators import GENERATORS, read_generators
from dcesh_ray.node import Node
from dcesh_ray.node.request import AskRequest
from dcesh_ray.node.steps import CallOut, Step
from dcesh_ray.serialize.endpoint import NodeId

#: How many networks each state has seeded. The next must not draw the same numbers again.
_uses: Counter[bytes] = Counter()


class FirstCall(Step):
    """Announces the seeds ahead of a driver's first call, and then leaves."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def before_sending(self, call: CallOut, request: Any) -> None:
        if type(request) is AskRequest:
            return
        with self._node.lock:
            if FirstCall not in self._node.steps.by_type:  # Another thread has come first.
                return
            seeds = {}
            for name, state in read_generators().items():
                digest = hashlib.sha256(pickle.dumps(state)).digest()
                _uses[digest] += 1
                seeds[name] = digest + b"%d" % _uses[digest]
            self._node.updates.announce(("seeds",), seeds)
            self._node.steps.remove(self)


class RandomStreams:
    """A locus's generators."""

    def __init__(self, node_id: NodeId) -> None:
        self._node_id = node_id
        self._seeds: dict[str, bytes] = {}
        #: For each import that is under way: the states to go back to.
        self._saved: dict[object, dict[str, Any]] = {}

    def take(self, seeds: dict[str, bytes]) -> None:
        self._seeds = seeds
        for name in read_generators():
            self.seed(sys.modules[name])

    def seed(self, module: ModuleType) -> None:
        """Seed a module's generator, as the seeds come or as the module is imported."""
        if (seed := self._seeds.get(name := module.__name__)) is not None:
            digest = hashlib.sha256(seed + self._node_id.encode()).digest()
            GENERATORS[name].seed(module, int.from_bytes(digest[:8]))
            for saved in list(self._saved.values()):
                saved[name] = GENERATORS[name].read(module)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Repeat an import of the driver's. If it seeded here too, all nodes would draw alike."""
        self._saved[key := object()] = read_generators() if self._seeds else {}
        try:
            yield
        finally:
            for name, state in self._saved.pop(key).items():
                if name in self._seeds:
                    GENERATORS[name].write(sys.modules[name], state)
