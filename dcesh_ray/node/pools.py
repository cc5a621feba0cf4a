"""Choosing the least busy replica.

A node knows only its own calls, and not how long they will take. So it sends at once, which keeps
batches large, and corrects afterwards: a replica that is busy with another node's work bounces a
call, and when one runs dry, the others give back half of what they have not started.
"""

from __future__ import annotations

from collections import defaultdict

from dcesh_ray.node.membership import Membership, Roster
from dcesh_ray.node.messages import FIXED, IF_IDLE, MOVABLE


class Pools:
    def __init__(self, membership: Membership, load: defaultdict[str, int]) -> None:
        """`load` says how many of this node's calls are under way at each life."""
        self._membership, self._load = membership, load
        self._turn = 0
        #: Pool -> the lives that may be chosen, and the roster that says so.
        self._known: dict[str, tuple[list[str], Roster]] = {}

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
        life = min(lives[turn:] + lives[:turn], key=self._load.__getitem__)
        seems_idle = not self._load[life] and len(untried) > 1 and life != self._membership.life
        return life, IF_IDLE if seems_idle else MOVABLE

    def to_recall(self, pool: str) -> list[str]:
        """The replicas that should give calls back, now that one has run dry."""
        if pool not in self._membership.roster.pools:
            return []
        return [life for life in self._candidates(pool) if self._load[life]]

    def has_living(self, pool: str) -> bool:
        roster = self._membership.roster
        return any(roster.lives[name] not in roster.dead for name in roster.pools.get(pool, [pool]))

    def may_return(self, pool: str) -> bool:
        roster = self._membership.roster
        return not roster.returning.isdisjoint(roster.pools.get(pool, [pool]))

    def _candidates(self, pool: str) -> list[str]:
        roster = self._membership.roster
        if (known := self._known.get(pool)) is None or known[1] is not roster:
            known = self._known[pool] = _best_lives(roster, pool), roster
        return known[0]


def _best_lives(roster: Roster, pool: str) -> list[str]:
    lives = [roster.lives[name] for name in roster.pools[pool]]
    living = [life for life in lives if life not in roster.dead]
    return [life for life in living if life not in roster.starting] or living or lives
