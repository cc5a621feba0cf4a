"""Calls that run on several nodes at once: `each` on a pool, and any call on a group of ranks.

Such a call is packed once, and each node gets the same message as a *part* of it.

    parts.py    what all such calls share
    every.py    `each`, and the call whose parts go to a pool's replicas
    calls.py    the call whose parts go to a group's ranks
    turns.py    on the keeper: one call at a time, and new processes after one that is stuck
    ranks.py    on a rank: the variables that `torchrun` would set
    refs.py     one ref for an object on each rank

This layer may import the core, `supervisor`, `handles`, `shipping` and `process`.
"""
