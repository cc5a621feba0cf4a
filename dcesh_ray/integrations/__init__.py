"""What is special to one outside library. Each has a file here, named after its package.

An adapter is loaded only once the user's program has imported its library.
"""

from __future__ import annotations

import importlib
import pickle
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import CodeType, FrameType
from typing import Any, NamedTuple, Protocol


class Mode(Protocol):
    """Settings that a library keeps for each thread, and that each call must have to itself."""

    def read(self) -> dict[Any, Any]:
        """This thread's settings, by name, but for those at their defaults. Every call runs it."""

    def write(self, settings: dict[Any, Any]) -> None:
        """Give this thread what `read` once gave, here or on another thread."""


class Arrived(NamedTuple):
    """The copies of a call's arguments that need gradients."""

    tensors: Sequence[Any]
    #: For each, whether a graph leads to its original.
    are_computed: Sequence[bool]
    #: A pointer that gives the originals at these places.
    origin: Any


class Earlier(NamedTuple):
    """Arguments of an earlier call, on which a result depends."""

    origin: Any
    places: list[int]


class Gradients(Protocol):
    """Joins the tensors that come back from a call to those that went in."""

    tensor: type
    #: A model: it is copied whole, and its parameters are no results.
    model: type
    optimiser: type
    are_on: Callable[[], bool]

    def is_computed(self, tensor: Any) -> bool:
        """Whether a graph leads to it."""

    def is_handed_back(self, tensor: Any) -> bool:
        """For a tensor that went in and comes back: whether it is a result, and no parameter."""

    def hidden_references(self, tensor: Any) -> int:
        """How much of its reference count is the library's own."""

    def origin_of(self, tensors: list[Any]) -> Callable[..., Any]:
        """At the caller: the function that is to be `Arrived.origin`."""

    def note_start(self, arrived: Arrived) -> None:
        """At the callee: other calls' results may come to depend on these."""

    def note_end(self, arrived: Arrived, has_pointers: bool, is_generator: bool) -> None:
        """Both flags are about the call's result, and decide for which that goes on."""

    def keep(
        self, inputs: list[Any], outputs: list[Any], is_shared: bool
    ) -> tuple[Callable[..., Any], list[Earlier]]:
        """At the callee: the function that runs this call's part of a backward pass.

        That gives the gradients of `inputs`, and then those of the earlier calls' arguments.
        """

    def join(
        self, inputs: list[Any], outputs: list[Any], backward: Any, earlier: Sequence[Earlier]
    ) -> None:
        """At the caller. With no `backward`, the outputs need no gradients."""

    def check_result(self, optimisers: list[Any], others: list[Any], since: int) -> None:
        """Raise if an optimiser in a result would train copies that arrived after `since`."""

    def explain(self, error: BaseException) -> None:
        """For a call whose arguments need gradients: add a note, if their crossing is to blame."""

    def arrivals(self) -> int:
        """A number that grows as parameters and optimisers arrive."""


@dataclass(frozen=True)
class Integration:
    #: Names of the library's types whose instances are functions, and so cross as pointers.
    function_types: frozenset[str] = frozenset()
    #: Type -> how to pickle its instances, where pickle's own way would be wrong.
    reducers: Mapping[type, Callable[[Any], Any]] = field(default_factory=dict)
    #: Whether this code, with these globals, calls compiled code that is not re-entrant.
    #: It is asked only about the library's own code, and once for each function.
    is_solver: Callable[[CodeType, dict[str, Any]], bool] | None = None
    modes: tuple[Mode, ...] = ()
    #: Type -> the attributes of such a context variable's value that code changes in place.
    context_values: Mapping[type, tuple[str, ...]] = field(default_factory=dict)
    #: Types whose instances never change, so that a ref's attribute of such a type is a copy.
    immutable_types: tuple[type, ...] = ()
    #: Arrays, tensors and frames, which even a `live` call copies.
    data_types: tuple[type, ...] = ()
    #: Types that act on the object whose method gave them, and so stay with it, as refs.
    handle_types: tuple[type, ...] = ()
    #: Types that pickle would copy, though a copy is never what was meant.
    uncopyable_types: tuple[type, ...] = ()
    #: Its random generators' types, by full name as they may not be imported yet, each with what
    #: reads an instance's state.
    random_types: Mapping[str, Callable[[Any], bytes]] = field(default_factory=dict)
    #: Type -> something that changes when an instance does. Of a large one it has only a sample.
    fingerprints: Mapping[type, Callable[[Any], object]] = field(default_factory=dict)
    #: Where that is too slow for every call: type -> how to make a quick look at one instance.
    #: What the look gives may also change when the instance has not.
    glances: Mapping[type, Callable[[Any], Callable[[], object]]] = field(default_factory=dict)
    #: Patterns for the modules whose functions only compute, and for the full names of exceptions.
    pure_modules: tuple[str, ...] = ()
    effects: str = "$^"
    #: Modules of the library that call a function only for what it does to its argument.
    callers_for_effect: tuple[str, ...] = ()
    gradients: Gradients | None = None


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
