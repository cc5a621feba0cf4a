"""What calls leave set on a node for their caller's later calls, and for no other caller's.

In one process, modes such as `threading.local` belong to a thread, and context variables to a
context. So a node has a `ThreadState` for each calling thread that has changed a mode there, and a
`ContextState` for each version of a caller's variables. It holds both weakly: the caller keeps them
alive, and names its context's states in each call (`node/claims.py`).
"""

from __future__ import annotations

import weakref
from contextvars import Context
from functools import partial
from typing import Any

from dcesh_ray.scheduler.chains import Chain, new_id, thread_of
from dcesh_ray.scheduler.settings import (
    Modes,
    Settings,
    Variables,
    changed_variables,
    private_copy,
    rebased,
    set_all,
)


class ThreadState:
    """The modes of one calling thread, on each worker that its calls have changed them on."""

    def __init__(self) -> None:
        self.number = new_id()
        self.modes: dict[Any, Modes] = {}


class ContextState:
    """A caller's variables as one call left them. It never changes, as contexts are copied."""

    def __init__(self, context: Context, base: Context) -> None:
        """`base` is the worker's context, from which `context` began."""
        self.number = new_id()
        self.base, self.context = base, private_copy(context)
        #: The context itself, while no call has it. A variable's token works in no other.
        self.original: Context | None = context


class CallerStates:
    """One node's states, by the id of the calling thread or by the context state's number."""

    def __init__(self) -> None:
        self.by_id: dict[int, weakref.ref[Any]] = {}

    def add(self, key: int, state: ThreadState | ContextState) -> None:
        self.by_id[key] = weakref.ref(state, partial(self.by_id.pop, key))

    def get(self, key: int) -> Any:
        found = self.by_id.get(key)
        return None if found is None else found()

    def of_thread(self, chain: Chain) -> ThreadState | None:
        return self.get(thread_of(chain)) if chain else None

    def of_context(self, numbers: tuple[int, ...]) -> ContextState | None:
        """Return the latest of these states that is this node's."""
        return next(filter(None, map(self.get, sorted(numbers, reverse=True))), None)

    def share(self, worker: Any, variables: Variables, before: Modes, after: Modes) -> None:
        """Make a change part of the settings that every caller starts from on that worker."""
        base = worker.settings
        base.modes = rebased(base.modes, before, after)
        if variables:
            worker.is_plain, base.context = False, base.context.copy()
            base.context.run(set_all, variables)
        for state in map(self.get, list(self.by_id)) if before != after else ():
            if type(state) is ThreadState and worker in state.modes:
                state.modes[worker] = rebased(state.modes[worker], before, after)


class CallerSettings(Settings):
    """Stands for a caller on another node, above the outermost call of its chain here."""

    def __init__(
        self, states: CallerStates, worker: Any, chain: Chain, numbers: tuple[int, ...]
    ) -> None:
        self._states, self._worker, self._chain = states, worker, chain
        self._thread, self._before = states.of_thread(chain), states.of_context(numbers)
        self._base = context = worker.settings.context
        if (before := self._before) is not None and before.base is context:
            context = before.context
        elif before is not None:
            context = context.copy()
            context.run(set_all, changed_variables(before.base, before.context))
        own = {} if self._thread is None else self._thread.modes
        super().__init__(own.get(worker, worker.settings.modes), context)
        self._first_modes, self._first_context = self.modes, context
        #: The context that the call runs in, once it has one.
        self.lent: Context | None = None

    def lend_context(self) -> tuple[Context, Context]:
        before = self._before
        if self.lent is None and before is not None and before.context is self.context:
            self.lent, before.original = before.original, None
        if self.lent is None:
            self.lent = private_copy(self.context)
        return self.lent, self.context

    def note_shown(self, modes: Modes) -> None:
        own = {} if self._thread is None else self._thread.modes
        if own.get(self._worker) is self.modes:
            own[self._worker] = modes
        elif self._worker.settings.modes is self.modes:
            self._worker.settings.modes = modes
        self.modes = self._first_modes = modes

    def keep_modes(self) -> ThreadState | None:
        """Keep the modes that the call has changed. Return their state, if there are any."""
        if self.modes == self._first_modes:
            return None
        if (state := self._states.of_thread(self._chain)) is None:
            self._states.add(thread_of(self._chain), state := ThreadState())
        worker = self._worker
        latest = state.modes.get(worker, self._first_modes)
        state.modes[worker] = rebased(latest, self._first_modes, self.modes)
        worker.serves = weakref.ref(state)
        return state

    @property
    def last_context(self) -> Context:
        return self.context if self.lent is None else self.lent

    def keep_variables(self) -> ContextState | None:
        """Keep the variables that the call has changed. Return their state, if there are any."""
        first, last = self._first_context, self.last_context
        # Resetting a token can remove a variable, which only the second comparison sees.
        if changed_variables(first, last) or changed_variables(last, first):
            state = ContextState(last, self._base)
            self._states.add(state.number, state)
            return state
        if self._before is not None and self._before.context is first and self.lent is not None:
            self._before.original = self.lent
        return None
