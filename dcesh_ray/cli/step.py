"""`dcesh step` and `dcesh run --machine`: the paper's machines, with no Ray."""

from __future__ import annotations

import json
import sys
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

from dcesh_ray._errors import SourceError
from dcesh_ray.language.machines import Program, Run, compile_for_machines
from dcesh_ray.language.machines.running import Function
from dcesh_ray.language.machines.showing import Display


def print_steps(
    text: str,
    filename: str,
    machine: str,
    *,
    root: str,
    loci: Collection[str] | None,
    names: Mapping[str, Any],
    as_json: bool,
) -> None:
    program = _compile(text, filename, loci, names)
    display = Display(program, machine, root)
    try:
        for transition in Run(program, machine, root):
            line = json.dumps(display.record(transition)) if as_json else display.line(transition)
            sys.stdout.write(line + "\n")
    finally:
        sys.stdout.flush()  # The steps come before the error that ends them.


def run_machine(
    text: str,
    filename: str,
    machine: str,
    *,
    root: str,
    loci: Collection[str] | None,
    names: Mapping[str, Any],
    as_json: bool,
) -> None:
    run = Run(_compile(text, filename, loci, names), machine, root)
    match run.finish():
        case Function(node):
            shown = json.dumps({"function": node}) if as_json else f"<function at {node}>"
        case int(n):
            shown = str(Decimal(n))  # `str(n)` refuses more than 4,300 digits.
    print(f'{{"value": {shown}, "messages": {run.messages}}}' if as_json else shown, flush=True)


def _compile(
    text: str, filename: str, loci: Collection[str] | None, names: Mapping[str, Any]
) -> Program:
    for name, value in names.items():
        if type(value) is not int:
            raise SourceError(
                f"--arg {name}={json.dumps(value)}: the paper's machines take integers only; "
                "`dcesh run` without --machine takes any value"
            )
    return compile_for_machines(text, filename, loci=loci, names=names)
