"""The compiler: terms to the paper's bytecode, and bytecode to Python functions.

Start at `compile_program`. It may import `syntax/`, and knows nothing of nodes or Ray.
"""

from dcesh_ray.language.compiler.program import Program, compile_program, disassemble, python_text

__all__ = ["Program", "compile_program", "disassemble", "python_text"]
