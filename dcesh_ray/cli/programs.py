"""The reading of a program, and its run on a network or on the paper's machines.

Each function imports the machines or the builtins itself, so that no command loads both.
"""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dcesh_ray._errors import SourceError
from dcesh_ray._files import display_name, read_text
from dcesh_ray._network import Network, connect, prepare, run_program
from dcesh_ray.cli import exits
from dcesh_ray.cluster.topology import Topology, read_topology
from dcesh_ray.language.compiler import Program, compile_program

if TYPE_CHECKING:
    from dcesh_ray.language import machines


@dataclass(frozen=True)
class ProgramFile:
    """A program as the command line names it, with its topology."""

    text: str
    filename: str
    folder: Path | None
    """The folder whose modules the program may import. It is None for standard input."""
    topology: Topology

    @property
    def loci(self) -> list[str] | None:
        """Return the loci that the program may name, or `None` if it may name any."""
        return None if self.topology.open else list(self.topology.loci)

    def compile(self, names: Iterable[str] = ()) -> Program:
        return compile_program(
            self.text,
            self.filename,
            root=self.topology.root,
            loci=self.loci,
            pools=[
                name for name, locus in self.topology.loci.items() if locus.replicas is not None
            ],
            names=list(names),
        )


def read_source(
    file: str, topology: str | None, *, address: str | None = None, local: bool = False
) -> ProgramFile:
    if file == topology == "-":
        raise click.UsageError("FILE and TOPOLOGY cannot both be standard input")
    if file.endswith((".yaml", ".yml")):
        raise click.UsageError(f"{file} looks like a topology; give it as -t {file}")
    if file.endswith(".py"):
        raise click.UsageError(
            f"{file} looks like Python, and this command takes a .dcesh program. Run it with "
            f"`python {file}`, and give the topology to dc.connect(...) in it"
        )
    text = read_text(file, SourceError)
    folder = Path(file).resolve().parent if file != "-" and Path(file).is_file() else None
    checked = read_topology(topology, address=address, local=local)
    return ProgramFile(text, display_name(file), folder, checked)


def run_on_network(
    source: ProgramFile,
    names: dict[str, Any],
    *,
    in_process: bool,
    as_json: bool,
    timeout: float | None,
    trace_path: str | None,
) -> None:
    from dcesh_ray.language.builtins import show, to_json

    program = source.compile(names)  # Mistakes are found before Ray starts.
    if trace_path is not None:
        _check_trace_path(trace_path)
    topology: Any = source.topology  # `connect` takes a checked one, though its type is private
    result = sys.stdout
    with (
        contextlib.redirect_stdout(sys.stderr if as_json else result),
        contextlib.closing(connect(topology, in_process=in_process)) as network,
    ):
        # With no topology the loci start only now, which must not count towards a timeout.
        prepare(network, program, source.folder)
        network.stats()
        with _tracing(network, trace_path), exits.running(timeout):
            value = run_program(program, names)
            if as_json:
                messages = sum(node["messages"] for node in network.stats().values())
                shown = f'{{"value": {to_json(value)}, "messages": {messages}}}'
            else:
                shown = show(value)
            print(shown, file=result, flush=True)


def run_on_machine(
    source: ProgramFile,
    machine: str,
    names: dict[str, Any],
    *,
    as_json: bool,
    timeout: float | None,
) -> None:
    with exits.running(timeout):
        run_machine(source.text, source.filename, machine, **_setting(source, names, as_json))


def step_on_machine(
    source: ProgramFile, machine: str, *, as_json: bool, timeout: float | None
) -> None:
    with exits.running(timeout):
        print_steps(source.text, source.filename, machine, **_setting(source, {}, as_json))


def _setting(source: ProgramFile, names: dict[str, Any], as_json: bool) -> dict[str, Any]:
    return {"root": source.topology.root, "loci": source.loci, "names": names, "as_json": as_json}


def _check_trace_path(path: str) -> None:
    from dcesh_ray.trace import check_path

    try:
        check_path(path)
    except (ValueError, OSError) as error:
        raise click.BadParameter(str(error), param_hint="'--trace'") from None


@contextlib.contextmanager
def _tracing(network: Network, path: str | None) -> Iterator[None]:
    """Save a trace at `path`, even if the run fails, as that is when a trace is most wanted."""
    if path is None:
        yield
        return
    trace = None
    try:
        with network.trace() as trace:
            yield
    finally:
        if trace is not None:
            trace.save(path)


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
    from dcesh_ray.language.machines.running import Display, Run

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
    from dcesh_ray.language.machines.running import Function, Run

    run = Run(_compile(text, filename, loci, names), machine, root)
    match run.finish():
        case Function(node):
            shown = json.dumps({"function": node}) if as_json else f"<function at {node}>"
        case int(n):
            shown = str(Decimal(n))  # `str(n)` refuses more than 4,300 digits.
    print(f'{{"value": {shown}, "messages": {run.messages}}}' if as_json else shown, flush=True)


def _compile(
    text: str, filename: str, loci: Collection[str] | None, names: Mapping[str, Any]
) -> machines.Program:
    from dcesh_ray.language.machines import compile_for_machines

    for name, value in names.items():
        if type(value) is not int:
            raise SourceError(
                f"--arg {name}={json.dumps(value)}: the paper's machines take integers only; "
                "`dcesh run` without --machine takes any value"
            )
    return compile_for_machines(text, filename, loci=loci, names=names)
