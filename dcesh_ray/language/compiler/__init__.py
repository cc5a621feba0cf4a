"""Terms to bytecode, and bytecode to Python. It knows nothing of nodes or Ray."""

from dcesh_ray.language.compiler.program import Program, compile_program, disassemble, python_text

__all__ = ["Program", "compile_program", "disassemble", "python_text"]
