"""The `.dcesh` language, from its text to a running program.

- `syntax/` parses text to terms.
- `compiler/` turns terms into the paper's bytecode, and bytecode into Python functions.
- `machines/` runs that bytecode on the paper's four machines, one step at a time.
- `builtins/` runs the Python functions on a network.

Each may import only those above it in this list, and only `builtins/` may import the runtime. This
file imports nothing, so that a node can run a program without loading the compiler.
"""
