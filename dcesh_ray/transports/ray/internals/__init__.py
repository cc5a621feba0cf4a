"""All that touches Ray's private parts. Each is reached by `parts.find`, and may be missing."""
