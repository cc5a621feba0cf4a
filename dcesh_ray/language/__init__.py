"""The `.dcesh` language."""
