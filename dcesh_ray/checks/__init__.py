"""The checks behind `LostChangeWarning`: a change that was made to a copy, or never reaches one.

`lost_changes.py` has the one `Step` that a node is given, and is the place to start reading.
`watch.py` answers "did this change?" for arguments, globals and classes alike.

This layer may import the core, `handles` and `shipping`. Nothing below it imports it, and a node
that lacks the step works the same, but gives none of these warnings.
"""
