"""All that touches Ray's private parts."""
