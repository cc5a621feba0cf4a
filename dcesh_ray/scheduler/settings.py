"""What a call has set for its thread: modes, such as PyTorch's `no_grad`, and context variables.

A call starts from the settings of the nearest call of its chain that waits on this node, or else
from its caller's (`caller_state.py`). While it waits, nobody else sees its own. When it ends, what
it has changed goes back to where it started from.
"""

from __future__ import annotations

import copy
from contextvars import Context, ContextVar
from typing import Any

from dcesh_ray.integrations import Mode, loaded_integrations

#: Such a dict is never changed in place. A mode that is missing is at its defaults.
Modes = dict[Mode, dict[Any, Any]]
Variables = dict[ContextVar[Any], Any]

_GONE = object()


def write_modes(wanted: Modes, had: Modes) -> None:
    for mode in wanted.keys() | had.keys():
        if wanted.get(mode) != had.get(mode):
            mode.write(wanted.get(mode, {}))


def rebased(target: Modes, before: Modes, after: Modes) -> Modes:
    """Return `target` with the changes that turned `before` into `after`."""
    if before is after or before == after:
        return target
    merged = dict(target)
    for mode in before.keys() | after.keys():
        old, new = before.get(mode, {}), after.get(mode, {})
        if new != old:
            kept = {n: v for n, v in merged.pop(mode, {}).items() if n in new or n not in old}
            kept.update((name, v) for name, v in new.items() if old.get(name, _GONE) != v)
            if kept:
                merged[mode] = kept
    return merged


def private_copy(context: Context) -> Context:
    """Copy a context, along with those of its values that code changes in place."""
    private = context.copy()
    if context and (mutable := loaded_integrations().context_values):
        for variable, value in context.items():
            if type(value) in mutable:
                private.run(variable.set, copy.copy(value))
    return private


def changed_variables(before: Context, after: Context) -> Variables:
    return {
        variable: value
        for variable, value in after.items()
        if (old := _value_in(before, variable)) is not value and not _is_alike(old, value)
    }


def _value_in(context: Context, variable: ContextVar[Any]) -> Any:
    """Return the variable's value there, which may be its default."""
    try:
        return context[variable] if variable in context else Context().run(variable.get)
    except LookupError:
        return _GONE


def _is_alike(old: Any, new: Any) -> bool:
    names = loaded_integrations().context_values.get(type(new))
    if names is None or type(old) is not type(new):
        return False
    return all(getattr(old, name) == getattr(new, name) for name in names)


def set_all(variables: Variables) -> None:
    for variable, value in variables.items():
        variable.set(value)


class Settings:
    """The settings of a worker or a waiting call, from which the calls under it start."""

    #: The variables that the calls under this one have left set, and that its own context does not
    #: have yet.
    pending_variables: Variables | None = None

    def __init__(self, modes: Modes, context: Context) -> None:
        self.modes = modes
        self.context = context

    def lend_context(self) -> tuple[Context, Context]:
        """Return a context for a call to run in, and one that remembers how it began."""
        return private_copy(self.context), self.context

    def note_shown(self, modes: Modes) -> None:
        """Hear how these settings' modes read back, as thread locals may have been made since."""

    def set_variables(self, variables: Variables) -> None:
        if variables:
            self.context = self.context.copy()
            self.context.run(set_all, variables)
            self.pending_variables = (self.pending_variables or {}) | variables

    def set_pending_variables(self) -> None:
        """Set `pending_variables`. Call this in the context of the call that owns them."""
        pending_variables, self.pending_variables = self.pending_variables, None
        set_all(pending_variables or {})


class CallSettings(Settings):
    """A call's settings.

    With `given`, the call runs in that context, and its variables are not passed back.
    """

    def __init__(self, above: Settings, given: Context | None, may_borrow: bool) -> None:
        self.above = above
        self.modes = self.first_modes = above.modes
        self._is_given = given is not None
        if given is not None:
            self.own_context, self._first_context = private_copy(given), given
        elif may_borrow:
            self.own_context, self._first_context = above.lend_context()
        else:
            self._first_context = private_copy(above.context)
            self.own_context = private_copy(above.context)
        self.context = self._first_context

    def has_changes(self) -> bool:
        is_changed = self.modes != self.first_modes
        return is_changed or bool(self.changed_variables())

    def changed_variables(self) -> Variables:
        return changed_variables(self._first_context, self.own_context)

    def move_under(self, above: Settings) -> None:
        """Start from the settings of `above`, as each step of a generator may have a new caller."""
        self.modes = rebased(above.modes, self.first_modes, self.modes)
        self.above, self.first_modes = above, above.modes

    def pass_back(self) -> None:
        above, first, last = self.above, self._first_context, self.own_context
        if self.modes is not self.first_modes:
            above.modes = rebased(above.modes, self.first_modes, self.modes)
        if last:
            changed = changed_variables(first, last)
            if self._is_given:  # In one process, a change in place reaches every copy of a context.
                mutable = loaded_integrations().context_values
                changed = {v: x for v, x in changed.items() if type(x) in mutable and v in first}
            above.set_variables(changed)
