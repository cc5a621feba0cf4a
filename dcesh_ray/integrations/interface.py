"""What an adapter can say about its library. Every part is optional."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import CodeType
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
