"""The machines of Fredriksson's *Distributed call-by-value machines*: the specification.

Each is a step function with one `case` for each rule, and returns `None` where no rule applies. The
order of the cases never matters. The paper's `c'` is `c1` here, and `v ∷ s` is `(v, s)`.
docs/paper.md maps the paper's sections to these files.

They may import `syntax/` and `compiler/`, and nothing of the runtime.
"""

from dcesh_ray.language.machines.lowering import Program, compile_for_machines
from dcesh_ray.language.machines.running import MACHINES, Run

__all__ = ["MACHINES", "Program", "Run", "compile_for_machines"]
