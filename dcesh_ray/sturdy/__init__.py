"""Objects that outlive their node: `rebuild`, `durable` and `checkpoint`.

Both kinds have a handle that names a locus and a key (`handles/sturdy.py`). The node that is asked
finds the object in a table, or else makes or loads it. Start at `subjects.py`, which is that table.

    rebuilt.py    an object that each node makes again from its arguments
    durable.py    the caller's side of an object that is saved, and `Network.saved`
    arguments.py  whether it is opened with the arguments that made it
    visits.py     one call's use of it, and the pointers that lead into it
    side_calls.py calls through the pointers that it has given to callbacks
    residents.py  such an object in memory, and when it is saved and its replies may leave
    outsiders.py  the threads and pointers that can change it between calls
    replies.py    the replies that are saved with it
    turns.py      one chain of calls at a time
    states.py     an object as bytes, without its code
    names.py      finding the classes and functions that a save names
    reducers.py   the instances that pickle would save wrongly
    loading.py    making the instances again
    manifests.py  when pickle's compiled unpickler can do that
    defaults.py   the fields that a class has gained since
    records.py    one owner at a time, and whether a write took effect
    layout.py     the saved format
    stores.py     a folder
    buckets.py    a bucket

It may import the core, `supervisor`, `handles` and `shipping`, and filelock and obstore.
"""
