"""Sending work to the least busy replica.

A node knows only its own calls, and not how long they will take. So it sends at once, which keeps
batches large, and corrects afterwards: a replica that is busy with another node's work bounces a
call, and when one runs dry, the others give back half of what they have not started.

The node's lock is held around every method but `dispatch`.
"""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from dcesh_ray.node.messages import BOUNCE, IF_IDLE, MOVABLE, RECALL

if TYPE_CHECKING:
    from dcesh_ray.node.continuations import Continuation
    from dcesh_ray.node.node import Node


class Pools:
    def __init__(self, node: Node) -> None:
        self._node = node
        #: Life -> this node's calls that are under way there.
        self.load: Counter[str] = Counter()
        self._turn = 0

    def _candidates(self, pool: str) -> list[str]:
        roster = self._node.roster
        lives = [roster.lives[name] for name in roster.pools[pool]]
        living = [life for life in lives if life not in roster.dead]
        return [life for life in living if life not in roster.starting] or living or lives

    def dispatch(self, call: Continuation) -> None:
        if call.pooled is None:
            return
        pool, message, tried = call.pooled
        lives = self._candidates(pool)
        untried = [life for life in lives if life not in tried] if tried else lives
        lives = untried or lives
        # Ties go round, so that calls made one at a time do not all meet the same replica.
        self._turn += 1
        turn = self._turn % len(lives)
        life = min(lives[turn:] + lives[:turn], key=self.load.__getitem__)
        seems_idle = len(untried) > 1 and not self.load[life] and life != self._node.life
        call.send(life, (*message[:4], IF_IDLE if seems_idle else MOVABLE, message[5]))

    def answered(self, pool: str, life: str) -> None:
        if not self.load[life]:
            for other in self._candidates(pool):
                if self.load[other]:
                    self._node.post.send(other, (RECALL, pool))

    def recall(self, sender: str) -> None:
        node = self._node
        waiting = [t for t in node.serving.values() if t.sender == sender and t.is_movable]
        given_back = tuple(task.k for task in waiting[len(waiting) // 2 :] if task.claim())
        for k in given_back:
            del node.serving[sender, k]
        if given_back:
            node.post.send(sender, (BOUNCE, given_back))

    def bounced(self, life: str, ks: tuple[int, ...]) -> None:
        for k in ks:
            call = self._node.continuations.get(k)
            if call is not None and call.pooled is not None:
                self.load[life] -= 1
                call.pooled[2].add(life)
                self.dispatch(call)
