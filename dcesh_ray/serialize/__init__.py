"""What crosses as a pointer and what as a copy, with classes, exceptions and tracebacks.

It knows nothing of messages or tasks, and meets its node through an `Endpoint`.
"""
