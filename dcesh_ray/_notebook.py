"""`%load_ext dcesh_ray`, and the `%%dcesh` cell magic."""

from __future__ import annotations

from typing import Any

from dcesh_ray._frames import hiding_our_frames
from dcesh_ray._network import current_network, run_text


def load_ipython_extension(shell: Any) -> None:
    @hiding_our_frames
    def dcesh(line: str, cell: str) -> Any:
        """Run the cell as a `.dcesh` program, with the notebook's variables in scope."""
        from IPython.core.error import UsageError

        if line.strip():
            raise UsageError("%%dcesh takes no arguments: start the program on the next line")
        # IPython's own names, such as `exit` and `open`, are not the notebook's variables.
        hidden = shell.user_ns_hidden
        names = {k: v for k, v in shell.user_ns.items() if k not in hidden or hidden[k] is not v}
        # The blank line stands for `%%dcesh`, so that line numbers are the cell's.
        filename = f"<dcesh cell {shell.execution_count}>"
        return run_text(current_network(), "\n" + cell, filename, names, None)

    shell.register_magic_function(dcesh, magic_kind="cell")
