"""Terms to bytecode, and bytecode to Python."""
