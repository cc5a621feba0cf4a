"""A program as the command line names it, with its topology."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import click

from dcesh_ray._errors import SourceError
from dcesh_ray._files import display_name, read_text
from dcesh_ray.cluster.topology import Topology, read_topology
from dcesh_ray.language.compiler import Program, compile_program


@dataclass(frozen=True)
class Source:
    text: str
    filename: str
    folder: Path | None
    """Where the modules beside the program are."""
    topology: Topology

    @property
    def loci(self) -> list[str] | None:
        """The loci that the program may name; `None` for any."""
        return None if self.topology.open else list(self.topology.loci)

    def compile(self, names: Iterable[str] = ()) -> Program:
        return compile_program(
            self.text,
            self.filename,
            root=self.topology.root,
            loci=self.loci,
            pools=[name for name, locus in self.topology.loci.items() if locus.replicas],
            names=list(names),
        )


def read_source(
    file: str, topology: str | None, *, address: str | None = None, local: bool = False
) -> Source:
    if file == topology == "-":
        raise click.UsageError("FILE and TOPOLOGY cannot both be standard input")
    if file.endswith((".yaml", ".yml")):
        raise click.UsageError(f"{file} looks like a topology; give it as -t {file}")
    text = read_text(file, SourceError)
    folder = Path(file).resolve().parent if file != "-" and Path(file).is_file() else None
    checked = read_topology(topology, address=address, local=local)
    return Source(text, display_name(file), folder, checked)
