"""The adapters of the libraries that this process has imported, taken together."""

from __future__ import annotations

import importlib
import pickle
import re
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

from dcesh_ray.integrations.interface import Integration, Mode

LIBRARIES = ("decimal", "numpy", "pandas", "scipy", "torch", "tqdm")
# Twice Python's usual recursion limit. Without a limit, a deep recursion that waits at every
# level would take quadratic time.
_DEEPEST_LOOK = 2000


class LoadedIntegrations:
    def __init__(self, integrations: dict[str, Integration]) -> None:
        self.integrations = integrations
        self.missing = tuple(name for name in LIBRARIES if name not in integrations)
        each = integrations.values()
        self.function_types = frozenset(name for a in each for name in a.function_types)
        self.reducers: dict[type, Callable[[Any], Any]] = {
            kind: reduce for a in each for kind, reduce in a.reducers.items()
        }
        self.modes: tuple[Mode, ...] = tuple(mode for a in each for mode in a.modes)
        self.context_values = {k: names for a in each for k, names in a.context_values.items()}
        self.immutable_types = tuple(kind for a in each for kind in a.immutable_types)
        self.data_types = tuple(kind for a in each for kind in a.data_types)
        self.handle_types = tuple(kind for a in each for kind in a.handle_types)
        self.uncopyable_types = tuple(kind for a in each for kind in a.uncopyable_types)
        self.random_types = {name: read for a in each for name, read in a.random_types.items()}
        self.random_types["random.Random"] = pickle.dumps
        self.fingerprints = {kind: take for a in each for kind, take in a.fingerprints.items()}
        self.glances = {kind: make for a in each for kind, make in a.glances.items()}
        self.gradients = next((a.gradients for a in each if a.gradients), None)
        self.callers_for_effect = tuple(name for a in each for name in a.callers_for_effect)
        self._solver_tests = {name: a.is_solver for name, a in integrations.items() if a.is_solver}
        self.has_solvers = bool(self._solver_tests)
        #: Module -> whether each of its functions is a solver. Apart, the modules that have none.
        self._verdicts: dict[object, dict[CodeType, bool]] = {}
        self._harmless: set[object] = set()

    def only_computes(self, module: str, name: str) -> bool:
        integration = self.integrations.get(module.partition(".")[0])
        if integration is None or not integration.pure_modules:
            return module in ("math", "cmath")
        is_listed = any(re.fullmatch(pattern, module) for pattern in integration.pure_modules)
        return is_listed and not re.search(integration.effects, f"{module}.{name}")

    def is_inside_solver(self, frame: FrameType | None) -> bool:
        """Whether `frame` was called, however indirectly, by code that is not re-entrant."""
        harmless = self._harmless
        for _ in range(_DEEPEST_LOOK):
            if frame is None:
                break
            if frame.f_globals.get("__name__") not in harmless and self._is_solver(frame):
                return True
            frame = frame.f_back
        return False

    def _is_solver(self, frame: FrameType) -> bool:
        name, code = frame.f_globals.get("__name__"), frame.f_code
        if (test := self._solver_tests.get(str(name).partition(".")[0])) is None:
            self._harmless.add(name)
            return False
        verdicts = self._verdicts.setdefault(name, {})
        if code not in verdicts:
            verdicts[code] = test(code, frame.f_globals)
        return verdicts[code]


_loaded = LoadedIntegrations({})


def loaded_integrations() -> LoadedIntegrations:
    global _loaded
    if not sys.modules.keys().isdisjoint(_loaded.missing):
        new = {
            name: importlib.import_module(f"{__package__}.{name}").INTEGRATION
            for name in _loaded.missing
            if _is_imported(name)
        }
        if new:
            _loaded = LoadedIntegrations(_loaded.integrations | new)
    return _loaded


def _is_imported(name: str) -> bool:
    """False while its import is still under way."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    return spec is not None and not getattr(spec, "_initializing", False)
