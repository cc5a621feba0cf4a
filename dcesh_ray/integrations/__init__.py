"""What is special to each outside library, stated as one `Integration` for that library.

An integration is loaded only once the user's program has imported its library. The rest of the
package asks `loaded_integrations()`, and names no library itself. This folder may import the
libraries, and no other folder of ours.
"""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import CodeType, FrameType
from typing import Any, NamedTuple, Protocol

from dcesh_ray._cpython import is_initializing


class Mode(Protocol):
    """Settings that a library keeps for each thread, and that each call must have to itself."""

    def read(self) -> dict[Any, Any]:
        """Return this thread's settings that differ from their defaults. Every call runs this."""

    def write(self, settings: dict[Any, Any]) -> None:
        """Give this thread the settings that `read` once returned, here or on another thread."""


class PassedMode(Protocol):
    """Settings that go with a call. Their values are built-in, and never None."""

    def read(self) -> dict[str, Any]:
        """Return the calling code's settings that differ from their defaults."""

    def write(self, settings: dict[str, Any]) -> Callable[[], object]:
        """Set these, and the rest to their defaults. Return a function that undoes that."""


class Arrived(NamedTuple):
    """Holds the copies of those arguments of a call that need gradients."""

    tensors: Sequence[Any]
    #: A pointer to a function that gives the originals, by their places in `tensors`.
    origin: Any


class Unlent(tuple[Any, ...]):
    """An argument of one of our own calls. Nothing changes its items, so they are only copied."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (tuple(self),)


class Earlier(NamedTuple):
    """Names the arguments of an earlier call on which a result depends."""

    origin: Any
    places: list[int]


class Graph(NamedTuple):
    """Stands for the part of a result's autograd graph that is on other nodes."""

    #: Runs that part of a backward pass. It gives the gradients of the call's arguments, and then
    #: those of the `earlier` ones.
    backward: Any
    earlier: Sequence[Earlier]
    #: The nodes that such a pass would go through.
    behind: frozenset[str]


class Gradients(Protocol):
    """Joins the tensors that come back from a call to those that went in."""

    tensor: type
    parameter: type
    #: A model or an optimiser is copied whole, and its parameters are no results.
    model: type
    optimiser: type
    are_on: Callable[[], bool]

    def is_computed(self, tensor: Any) -> bool:
        """Tell whether an autograd graph leads to `tensor`."""

    def arrivals(self) -> int:
        """Return a number that is below that of every parameter which arrives from now on."""

    def check_result(
        self, optimisers: list[Any], others: list[Any], since: int, is_lent: Callable[[Any], bool]
    ) -> None:
        """Raise if a result's optimiser has copies of parameters that have arrived `since`."""

    def hidden_references(self, tensor: Any) -> int:
        """Return how much of the tensor's reference count is the library's own."""

    def origin_of(self, tensors: list[Any]) -> Callable[..., Any]:
        """Make the function that is to be `Arrived.origin`. This runs at the caller."""

    def note_start(self, arrived: Arrived) -> None:
        """Note the arguments at the callee, as other calls' results may come to depend on them."""

    def note_end(self, arrived: Arrived, is_generator: bool) -> None:
        """Note the call's end. If its result is a generator, its work has only begun."""

    def keep(
        self, inputs: list[Any], outputs: list[Any], is_shared: bool, is_lent: Callable[[Any], bool]
    ) -> Graph:
        """Keep a call's part of the graph, at the callee."""

    def join(
        self, inputs: list[Any], outputs: list[Any], graph: Graph | None, is_circular: bool
    ) -> None:
        """Join `outputs` to the caller's graph. With no `graph`, they need no gradients.

        The graph `is_circular` if it leads back to the caller's node.
        """

    def seal(self, parameter: Any) -> None:
        """Make the copy of a parameter that its own node keeps refuse every change."""

    def explain(self, error: BaseException) -> None:
        """Add a note to `error` if it was caused by the copying of arguments with gradients."""


class Elements(Protocol):
    """Copies, compares and writes the memory of one kind of array. Bits are compared, not values.

    `places` are flat indexes, or None for the whole array with its shape and type.
    """

    #: The library's own class of arrays.
    plain: type

    def copy(self, array: Any) -> Any: ...

    def over(self, array: Any, buffers: dict[int, Any]) -> Any:
        """Return an array like this one over the buffer that its address maps to, or None."""

    def size(self, array: Any) -> int: ...

    def on_host(self, array: Any) -> Any:
        """Return a NumPy array over its very memory, or None if there can be none."""

    def is_bare(self, array: Any) -> bool:
        """Tell whether it is of the `plain` class, and holds no other object."""

    def objects_in(self, array: Any) -> Sequence[Any]:
        """List its elements if they are Python objects."""

    def are_same(self, old: Any, new: Any, places: Any = None) -> bool: ...

    def places(self, old: Any, new: Any) -> Any:
        """Return where the two differ."""

    def take(self, array: Any, places: Any) -> Any: ...

    def digest(self, array: Any, places: Any) -> bytes:
        """Sum up those elements, alike on every machine."""

    def refusal(self, array: Any, places: Any, values: Any) -> str | None:
        """Say why `put` would fail, if it would."""

    def put(self, array: Any, places: Any, values: Any) -> None: ...

    def edited(self, copy: Any, places: Any, values: Any) -> Any:
        """Return what `put` would make of a copy, and leave that copy as it is."""

    def attributes(self, array: Any) -> dict[str, Any]:
        """Return the rest of its state."""

    def assign(self, array: Any, attributes: dict[str, Any], gone: Sequence[str] = ()) -> None: ...

    def reduce(self, array: Any, copy: Any, attributes: dict[str, Any]) -> Any:
        """Tell pickle how to make the array with that state, or return None."""


#: Gives an object the state of another of its type.
Whole = Callable[[Any, Any], None]


#: An object, a function and a key, such that `function(object, key)` gives the class on any node.
ClassOrigin = tuple[Any, Callable[[Any, Any], Any], Any]


class ThisProcess:
    """What an integration must know of the process that it is in."""

    #: False on a cluster's node that has reserved no GPU, as those that it sees are other jobs'.
    may_use_gpus = True


class Span(NamedTuple):
    """The memory of one array, and how to make the array again over other memory."""

    address: int
    size: int
    #: It keeps the memory alive.
    owner: Any
    #: `rebuild(memory, *fields)` makes the array, and copies nothing.
    rebuild: Callable[..., Any]
    fields: tuple[Any, ...]
    #: Whether the library has no read-only arrays, so that writes must stay private instead.
    is_writable: bool = False


@dataclass(frozen=True)
class Integration:
    """States what is special to one library. Every part is optional."""

    #: Names of the library's types whose instances are functions, and so cross as pointers.
    function_types: frozenset[str] = frozenset()
    #: For each type: how to pickle its instances, where pickle's own way would be wrong.
    reducers: Mapping[type, Callable[[Any], Any]] = field(default_factory=dict)
    #: The same for a durable object's state. Saves name what these give, so those names must last.
    savers: Mapping[type, Callable[[Any], Any]] = field(default_factory=dict)
    #: For each type of array that `broadcast` shares: gives an instance's `Span`, or else None.
    #: With true as its second argument it may copy the array, to make its memory contiguous.
    spans: Mapping[type, Callable[[Any, bool], Span | None]] = field(default_factory=dict)
    #: Whether this code, with these globals, calls compiled code that is not re-entrant.
    #: It is asked only about the library's own code, and once for each function.
    is_solver: Callable[[CodeType, dict[str, Any]], bool] | None = None
    modes: tuple[Mode, ...] = ()
    passed_mode: PassedMode | None = None
    #: For each type of a context variable's value: the attributes that code changes in place.
    context_values: Mapping[type, tuple[str, ...]] = field(default_factory=dict)
    #: Types whose instances never change, so that a ref's attribute of such a type is a copy.
    immutable_types: tuple[type, ...] = ()
    #: Arrays, tensors and frames, which even a `live` call copies.
    data_types: tuple[type, ...] = ()
    #: Types that act on the object whose method gave them, and so stay with it, as refs.
    handle_types: tuple[type, ...] = ()
    #: Types that pickle would copy, though a copy is never what was meant.
    uncopyable_types: tuple[type, ...] = ()
    #: For each type of array, and its subclasses: how to compare and write its memory.
    elements: Mapping[type, Elements] = field(default_factory=dict)
    #: Types, and their subclasses, whose changes must be written back as a whole.
    wholes: Mapping[type, Whole] = field(default_factory=dict)
    #: Types that no method changes, but for counts of their own use. These and the next two are
    #: given by their full names, as they may not be imported yet.
    constant_types: frozenset[str] = frozenset()
    #: For each type: whether two of its pickled states differ only in what each use sets first.
    settled: Mapping[str, Callable[[Any, Any], bool]] = field(default_factory=dict)
    #: For each type: the attributes that are notes of one process, so that any value will do.
    scratch: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: Patterns for the modules whose functions only compute, and for the full names of exceptions.
    pure_modules: tuple[str, ...] = ()
    effects: str = "$^"
    #: Tells how the library has made a class on demand. It answers None for any other class.
    class_origin: Callable[[type], ClassOrigin | None] | None = None
    gradients: Gradients | None = None


#: Each of these libraries has a module of its own here, and each of the others is in `small.py`.
_WITH_A_MODULE = ("decimal", "numpy", "pandas", "torch")
LIBRARIES = (
    *_WITH_A_MODULE,
    *("ctypes", "pyarrow", "pydantic", "scipy", "sklearn", "tokenizers", "tqdm"),
)
# The search for a solver ends at twice Python's usual recursion limit. Otherwise a deep recursion
# that waits at every level would take quadratic time.
_MOST_FRAMES = 2000


class LoadedIntegrations:
    """Merges the integrations of the libraries that this process has imported."""

    def __init__(self, integrations: dict[str, Integration]) -> None:
        self.integrations = integrations
        self.missing = tuple(name for name in LIBRARIES if name not in integrations)
        each = integrations.values()
        self.function_types = frozenset(name for a in each for name in a.function_types)
        self.reducers: dict[type, Callable[[Any], Any]] = {
            kind: reduce for a in each for kind, reduce in a.reducers.items()
        }
        self.spans = {kind: span_of for a in each for kind, span_of in a.spans.items()}
        self.savers = {kind: save for a in each for kind, save in a.savers.items()}
        self.modes: tuple[Mode, ...] = tuple(mode for a in each for mode in a.modes)
        self.passed_modes = {n: a.passed_mode for n, a in integrations.items() if a.passed_mode}
        self.context_values = {k: names for a in each for k, names in a.context_values.items()}
        self.immutable_types = tuple(kind for a in each for kind in a.immutable_types)
        self.data_types = tuple(kind for a in each for kind in a.data_types)
        self.handle_types = tuple(kind for a in each for kind in a.handle_types)
        self.uncopyable_types = tuple(kind for a in each for kind in a.uncopyable_types)
        self.elements = {kind: way for a in each for kind, way in a.elements.items()}
        self.wholes = {kind: assign for a in each for kind, assign in a.wholes.items()}
        self.constant_types = frozenset(name for a in each for name in a.constant_types)
        self.settled = {name: test for a in each for name, test in a.settled.items()}
        self.scratch = {name: own for a in each for name, own in a.scratch.items()}
        self.class_origins = tuple(a.class_origin for a in each if a.class_origin)
        self.gradients = next((a.gradients for a in each if a.gradients), None)
        self._solver_tests = {name: a.is_solver for name, a in integrations.items() if a.is_solver}
        self.has_solvers = bool(self._solver_tests)
        #: For each module, whether each of its functions is a solver.
        self._verdicts: dict[object, dict[CodeType, bool]] = {}
        #: The modules that have no solver.
        self._harmless: set[object] = set()

    def only_computes(self, module: str, name: str) -> bool:
        """Tell whether a library's function has no effects, and so may run on any node."""
        integration = self.integrations.get(module.partition(".")[0])
        if integration is None or not integration.pure_modules:
            return module in ("math", "cmath")
        is_listed = any(re.fullmatch(pattern, module) for pattern in integration.pure_modules)
        return is_listed and not re.search(integration.effects, f"{module}.{name}")

    def is_inside_solver(self, frame: FrameType | None) -> bool:
        """Tell whether `frame` was called, however indirectly, by code that is not re-entrant."""
        harmless = self._harmless
        for _ in range(_MOST_FRAMES):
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
    """Return the integrations, after loading those of any libraries imported since last time."""
    global _loaded
    if not sys.modules.keys().isdisjoint(_loaded.missing):
        new = {name: _load(name) for name in _loaded.missing if _is_imported(name)}
        if new:
            _loaded = LoadedIntegrations(_loaded.integrations | new)
    return _loaded


def _load(library: str) -> Any:
    if library in _WITH_A_MODULE:
        return importlib.import_module(f"{__name__}.{library}").INTEGRATION
    return getattr(importlib.import_module(f"{__name__}.small"), library)()


def _is_imported(name: str) -> bool:
    """Tell whether a module is imported, and its import is no longer under way."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    return spec is not None and not is_initializing(spec)
