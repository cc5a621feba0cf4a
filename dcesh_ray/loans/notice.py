"""Tells the user, once, if comparing lent data takes over half of the program's time."""

from __future__ import annotations

from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray.loans.lasting import Term
from dcesh_ray.loans.stock import Stock
from dcesh_ray.loans.watch import weight_of
from dcesh_ray.node import Node

#: A program that has compared for less than this is not worth a notice.
_LEAST_SECONDS = 1.0


class Notice:
    def __init__(self, node: Node) -> None:
        self._node, self._started = node, monotonic()
        self._seconds, self._is_given = 0.0, False

    def add(self, seconds: float, term: Any, arguments: Stock | None) -> None:
        """Count the time that a call with these globals and arguments has spent comparing."""
        self._seconds += seconds
        is_due = self._seconds > max(_LEAST_SECONDS, (monotonic() - self._started) / 2)
        if self._is_given or not is_due:
            return
        lent: list[Any] = [(arguments, arguments.objects)] if arguments else []
        lent += [(term.plan.ledger, term.plan.objects)] if isinstance(term, Term) else []
        weights = (
            (weight_of(stock, [key]), stock, obj)
            for stock, objects in lent
            for key, obj in objects.items()
        )
        if (heaviest := max(weights, key=lambda each: each[0], default=None)) is None:
            return
        self._is_given, (_, stock, obj) = True, heaviest
        with self._node.lock:
            self._node.say(
                f"over half of this program's time goes to checking whether calls have changed "
                f"`{stock.path_to(obj)}`. If nothing changes it, use dc.broadcast(...). Otherwise "
                "keep it in one place, with dc.ref(...) or a pinned class"
            )
