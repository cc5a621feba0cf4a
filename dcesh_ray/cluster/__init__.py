"""Topologies, the keeper and named networks."""
