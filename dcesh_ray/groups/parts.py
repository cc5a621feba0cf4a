"""A call that is packed once, and sent to several nodes."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from dcesh_ray.node import Continuation, Node, closed
from dcesh_ray.node import messages as m
from dcesh_ray.node.request import RemoteRequest


class CallInParts(Continuation):
    """It is in its node's table, so that callbacks and prints find it, but is never sent itself."""

    is_plain = False
    _has_changed_data = False

    def __init__(self, node: Node, request: RemoteRequest, *common: Any) -> None:
        super().__init__(node.outgoing, *common)
        self._node, self._locus, self._retries = node, request.locus, request.retries
        self.flags |= m.ONE_OF_MANY
        #: The parts by the names of their loci, and the one whose error is the call's.
        self.parts: dict[str, Continuation] = {}
        self.culprit: str | None = None

    def part_ended(self, part: Continuation) -> None:
        """Hear of a part's end, under the node's lock."""
        raise NotImplementedError

    def enter(self) -> bool:
        """Put the call in the table. Return False if it has ended already. The lock is held."""
        if self._node.is_closed:
            raise closed()
        self._calls.cells[self.k] = self
        return self.watch()

    def adopt(self, name: str, part: Continuation) -> None:
        """Have a new continuation stand for one node's part. It ends when this call is ended."""
        part.parent = part.deadline = None
        part.name, part.target, part.kind, part.site = self.name, self.target, self.kind, self.site
        part.loan, part.inputs, part.size = self.loan, self.inputs, self.size
        part.is_started, part.is_counted = True, self.is_counted
        self.parts[name] = part

    def cancel_parts(self) -> None:
        for part in list(self.parts.values()):
            part.cancel()

    def end(self, failure: Any, payload: Any) -> None:
        for part in self.parts.values():
            self.claims = (self.claims or {}) | part.claims if part.claims else self.claims
        super().end(failure, payload)
        self.cancel_parts()
        if failure is not None:
            self.parts = {}

    @property
    def locus(self) -> str:
        return self._locus

    @property
    def has_changed_data(self) -> bool:
        return self._has_changed_data or any(p.has_changed_data for p in self.parts.values())

    @has_changed_data.setter
    def has_changed_data(self, value: bool) -> None:
        self._has_changed_data = value
        for part in self.parts.values():
            part.has_changed_data = value

    @property
    def has_failed(self) -> bool:
        return self._failure is not None or self.culprit is not None

    @property
    def is_ready(self) -> bool:
        return False

    def results(self) -> dict[str, Any]:
        """Open each part, so that all their changes come back. Then raise the call's error."""
        self.loan, self.inputs, parts, self.parts = None, (), self.parts, {}
        if self._failure is not None:
            raise self._take_error(None)
        values, errors = {}, {}
        for name, part in parts.items():
            try:
                if not part.is_cancelled:
                    values[name] = part.result()
            except BaseException as error:
                if not (part.has_failed or self.culprit or isinstance(error, Exception)):
                    raise
                errors[name] = error
        if not errors:
            return values
        name = self.culprit if self.culprit in errors else next(iter(errors))
        with suppress(Exception):  # An exception may be frozen.
            others = ", ".join(f"`{each}`" for each in errors if each != name)
            errors[name].add_note(f"on `{name}`" + (others and f"; {others} failed too"))
        try:
            raise errors[name]
        finally:
            errors.clear()  # Otherwise this frame and the error would make a cycle.
