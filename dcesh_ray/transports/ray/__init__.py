"""Nodes as Ray actors. Importing this folder does not import Ray; most of its files do.

`links.py` is the transport, and names the files of its routes. `spawner.py` is the spawner,
and `warden.py` is the actor that owns the nodes for it.
`session.py` connects to Ray, `named.py` finds a named network's keeper there, and `actor.py` is a
locus in its own process. From outside the cluster, a device uses `dialer.py` and `mailbox.py`, and
a notebook uses `roaming.py`.

It may import what `transports/` may. Only `internals/` may touch Ray's private parts.
"""
