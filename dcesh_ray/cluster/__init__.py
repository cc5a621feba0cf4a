"""A network as a whole: its topology, its keeper, its drivers, and its name if it has one.

`policy.py` is the keeper's step, and `keeper.py` its thread. `driver.py` runs that in the user's
process. For a named network, `keeper_actor.py` runs it on the cluster, `named_driver.py` is a
driver that joins it, and `laptop.py` keeps a local Ray alive for it. The keeper lets drivers in
with `attendance.py`, and devices with `devices.py`. Their own sides of an outage are `roaming.py`
and `serving.py`.

It may import `transports/` and the layers under that, but never Ray itself.
"""
