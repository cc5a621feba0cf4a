"""Nodes as Ray actors. Importing this package, or reading a topology, does not import Ray."""
