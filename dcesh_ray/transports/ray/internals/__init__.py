"""All the code that touches Ray's private parts. Any of those may be missing, so each is reached
through `parts.find`.

It may import Ray and gRPC, and nothing of this package from outside this folder.
"""
