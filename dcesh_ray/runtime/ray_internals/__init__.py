"""All that touches Ray's private parts. Each is reached through `parts.find`, and may be missing."""
