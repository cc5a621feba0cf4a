"""The process around a node: its output, logs, warnings, signals, `threading` and ending.

A node that owns its process changes all of these, to follow its driver. A driver's process is only
watched. `surroundings.py` joins the parts to a node, and `takeover.py` makes the changes that need
no driver. It may import `shipping`, `handles`, `node` and the layers below them, and IPython.
"""
