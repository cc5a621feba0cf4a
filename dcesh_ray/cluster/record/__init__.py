"""A named network's record, from which a new keeper brings the network back.

    locator.py    the file on the cluster's head that says where the record is
    files.py      the record's files in a store, and their format
    head.py       the file that has the topology
    things.py     what is written of each object that the keeper holds
    pickling.py   how those objects name each other
    contents.py   writing `shared` and the jobs as they change, and reading them back

It may import what `cluster` may.
"""
