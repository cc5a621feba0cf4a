"""The global random generators, by the module that has each. Nothing here imports a library."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from dcesh_ray._cpython import is_initializing


class Generator(NamedTuple):
    """Each function takes the module first."""

    #: Gives the state, as a value whose pickle is the same at each run.
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], object]
    #: Takes a number of 64 bits.
    seed: Callable[[Any, int], object]


def _write_torchs(torch: Any, state: bytes) -> None:
    torch.set_rng_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))


GENERATORS = {
    "random": Generator(
        lambda module: module.getstate(),
        lambda module, state: module.setstate(state),
        lambda module, number: module.seed(number),
    ),
    "numpy.random": Generator(
        lambda module: module.get_state(legacy=False),
        lambda module, state: module.set_state(state),
        lambda module, number: module.seed(divmod(number, 2**32)),
    ),
    "torch": Generator(
        lambda module: bytes(module.get_rng_state().tolist()),
        _write_torchs,
        lambda module, number: module.manual_seed(number),
    ),
}


def read_generators() -> dict[str, Any]:
    """Return the state of each generator whose module has been imported."""
    specs = {name: getattr(sys.modules.get(name), "__spec__", None) for name in GENERATORS}
    ready = (name for name, spec in specs.items() if spec and not is_initializing(spec))
    return {name: GENERATORS[name].read(sys.modules[name]) for name in ready}
