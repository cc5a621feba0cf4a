"""Decides what crosses between nodes as a pointer and what as a copy, and makes the copies.

Start at `payloads.py`, which packs a call's arguments and result with the `Packer` of
`crossing.py`. This folder knows nothing of messages or tasks, and meets its node only through an
`Endpoint`. It may import `integrations` and cloudpickle.
"""
