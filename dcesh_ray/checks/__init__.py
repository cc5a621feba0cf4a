"""The check for a result, a copy, that is changed and thrown away.

This layer may import the core and `handles`. A node that lacks its step works the same.
"""
