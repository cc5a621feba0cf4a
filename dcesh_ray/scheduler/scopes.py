"""Settings that last for several calls: those inside a generator, and inside a `with` on a ref."""

from __future__ import annotations

import weakref

from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.scheduler import Scheduler
from dcesh_ray.scheduler.settings import CallSettings


class _Block:
    """Stands in its chain for a `with` whose body is elsewhere, so that the body's calls see it."""

    def __init__(self, scopes: Scopes, chain: Chain, settings: CallSettings) -> None:
        self._scopes = weakref.ref(scopes)
        self.chain = chain
        self.settings = settings

    @property
    def cancelled(self) -> bool:
        return self._scopes() is None


class Scopes:
    """What one object's calls have left open."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._blocks: list[_Block] = []
        #: Those of a generator between two steps.
        self.suspended: CallSettings | None = None

    def open_block(self, chain: Chain, settings: CallSettings) -> None:
        settings.context = settings.own_context.copy()
        self._blocks.append(block := _Block(self, chain, settings))
        self._scheduler.join_chain(block)

    def close_block(self, chain: Chain) -> CallSettings | None:
        """The innermost of `chain`, or else of any."""
        blocks = [block for block in self._blocks if block.chain[-1] == chain[-1]] or self._blocks
        if not blocks:
            return None
        self._blocks.remove(block := blocks[-1])
        self._scheduler.leave_chain(block)
        return block.settings
