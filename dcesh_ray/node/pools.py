"""Choosing the least busy replica.

A node knows only its own calls, and not how long they will take. So it sends at once, which keeps
batches large, and corrects afterwards: a replica that is busy with another node's work bounces a
call, and when one runs dry, the others give back half of what they have not started.
"""

from __future__ import annotations

from collections import Counter

from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import FIXED, IF_IDLE, MOVABLE


class Pools:
    def __init__(self, membership: Membership) -> None:
        self._membership = membership
        #: Life -> how many of this node's calls are under way there.
        self.load: Counter[str] = Counter()
        self._turn = 0

    def choose(self, pool: str, tried: set[str]) -> tuple[str, int]:
        """The life to send a call to, and the call's `pooling`. `pool` may be any locus."""
        if pool not in self._membership.roster.pools:
            return self._membership.roster.lives[pool], FIXED
        lives = self._candidates(pool)
        untried = [life for life in lives if life not in tried] if tried else lives
        lives = untried or lives
        # Ties go round, so that calls made one at a time do not all meet the same replica.
        self._turn += 1
        turn = self._turn % len(lives)
        life = min(lives[turn:] + lives[:turn], key=self.load.__getitem__)
        seems_idle = len(untried) > 1 and not self.load[life] and life != self._membership.life
        return life, IF_IDLE if seems_idle else MOVABLE

    def to_recall(self, pool: str, answered: str) -> list[str]:
        """The replicas that should give calls back, now that `answered` has finished one."""
        if self.load[answered] or pool not in self._membership.roster.pools:
            return []
        return [life for life in self._candidates(pool) if self.load[life]]

    def has_living(self, pool: str) -> bool:
        roster = self._membership.roster
        return any(roster.lives[name] not in roster.dead for name in roster.pools.get(pool, [pool]))

    def may_return(self, pool: str) -> bool:
        roster = self._membership.roster
        return not roster.returning.isdisjoint(roster.pools.get(pool, [pool]))

    def _candidates(self, pool: str) -> list[str]:
        roster = self._membership.roster
        lives = [roster.lives[name] for name in roster.pools[pool]]
        living = [life for life in lives if life not in roster.dead]
        return [life for life in living if life not in roster.starting] or living or lives
