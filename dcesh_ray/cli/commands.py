"""The commands and their flags. Each imports what it needs, so that `--help` is quick."""

from __future__ import annotations

import json
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from dcesh_ray import __version__
from dcesh_ray.cli import exits

_MACHINES = click.Choice(["ces", "cesh", "dcesh1", "dcesh"], case_sensitive=False)
_LONGEST_TIMEOUT = 10**8

_topology_option = click.option(
    "-t", "--topology", metavar="TOPOLOGY", help="A YAML file that places the loci."
)
_address_option = click.option(
    "--address", metavar="ADDRESS", help="The cluster: auto, HOST:PORT or ray://HOST:PORT."
)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    sys.set_int_max_str_digits(0)  # the language's integers are unbounded
    sys.exit(exits.status_of(lambda: dcesh(arguments, prog_name="dcesh", standalone_mode=False)))


def _names(context: object, option: object, pairs: tuple[str, ...]) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        name = unicodedata.normalize("NFKC", name)  # as the language reads names
        if not equals or not name.rstrip("'").isidentifier() or "λ" in name:
            raise click.BadParameter(f"{pair!r:.60} is not NAME=VALUE, such as n=10")
        if name in names:
            raise click.BadParameter(f"`{name}` is given twice")
        try:
            names[name] = json.loads(text, parse_constant=int)  # int() refuses NaN, as JSON does
        except ValueError:
            names[name] = text
        except RecursionError:
            raise click.BadParameter(f"the value of `{name}` is nested too deeply") from None
    return names


def _seconds(context: object, option: object, seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds <= _LONGEST_TIMEOUT:
        raise click.BadParameter(f"give seconds, above 0 and up to {_LONGEST_TIMEOUT:,}")
    return seconds


_timeout_option = click.option(
    "--timeout",
    metavar="SECONDS",
    type=float,
    callback=_seconds,
    help="Cancel the program once it has run this long.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="dcesh %(version)s")
def dcesh() -> None:
    """Run one program across Ray actors. FILE is a .dcesh program, or - for standard input.

    \b
    Exit status: 0 done, 1 the program failed, 2 bad input, 3 the cluster failed,
    124 timed out, 130 interrupted.
    """


@dcesh.command()
@click.argument("file")
@_topology_option
@_address_option
@click.option("--local", is_flag=True, help="Run any topology on this machine.")
@click.option("--in-process", is_flag=True, help="Run every node in this process, without Ray.")
@click.option(
    "--arg",
    "names",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_names,
    help="Bind a name. VALUE is read as JSON, else as a string.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the value and message count as JSON.")
@_timeout_option
@click.option("--trace", metavar="OUT.html|OUT.json", help="Save the run's messages.")
@click.option("--machine", type=_MACHINES, help="Use one of the paper's machines, and no Ray.")
def run(
    file: str,
    topology: str | None,
    address: str | None,
    local: bool,
    in_process: bool,
    names: dict[str, Any],
    as_json: bool,
    timeout: float | None,
    trace: str | None,
    machine: str | None,
) -> None:
    """Run a program and print its result."""
    from dcesh_ray.cli.programs import read_source, run_on_machine, run_on_network

    if machine and (trace is not None or address is not None):
        raise click.UsageError("--machine runs without Ray, so it takes no --trace or --address")
    source = read_source(file, topology, address=address, local=local or in_process)
    if machine:
        run_on_machine(source, machine, names, as_json=as_json, timeout=timeout)
    else:
        run_on_network(
            source, names, in_process=in_process, as_json=as_json, timeout=timeout, trace_path=trace
        )


@dcesh.command()
@click.argument("file", required=False)
@_topology_option
def check(file: str | None, topology: str | None) -> None:
    """Find mistakes in a program, a topology or both. Starts nothing."""
    from dcesh_ray._files import display_name
    from dcesh_ray.cli.programs import read_source
    from dcesh_ray.cluster.topology import read_topology

    if file is not None:
        source = read_source(file, topology)
        loci = dict.fromkeys([source.topology.root, *source.compile().loci])
        print(f"{source.filename}: ok; it runs on {', '.join(loci)}")
    elif topology is not None:
        declared = read_topology(topology)
        loci = dict.fromkeys([declared.root, *declared.loci])
        print(f"{display_name(topology)}: ok; its loci are {', '.join(loci)}")
    else:
        raise click.UsageError("give a FILE, a -t TOPOLOGY, or both")


@dcesh.command("compile")
@click.argument("file")
@click.option("--python", is_flag=True, help="Show the Python made from the bytecode.")
def compile_(file: str, python: bool) -> None:
    """Show each locus's bytecode."""
    from dcesh_ray.cli.programs import read_source
    from dcesh_ray.language.compiler import disassemble, python_text

    program = read_source(file, None).compile()
    print((python_text if python else disassemble)(program).rstrip("\n"))


@dcesh.command()
@click.argument("file")
@click.option("--machine", type=_MACHINES, required=True, help="The machine to step.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@_timeout_option
def step(file: str, machine: str, as_json: bool, timeout: float | None) -> None:
    """Show the transitions of one of the paper's machines, one a line."""
    from dcesh_ray.cli.programs import read_source, step_on_machine

    step_on_machine(read_source(file, None), machine, as_json=as_json, timeout=timeout)


@dcesh.command()
@click.argument("name", required=False)
@_address_option
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON.")
def status(name: str | None, address: str | None, as_json: bool) -> None:
    """List the named networks, or show one's loci and jobs."""
    from dcesh_ray.cli import networks

    if name is None:
        networks.list_networks(address, as_json)
    else:
        networks.show_status(name, address, as_json)


@dcesh.command()
@click.argument("name")
@click.argument("job", required=False)
@click.option("--locus", help="Show this locus's latest output, for any caller.")
@_address_option
@click.option("-f", "--follow", is_flag=True, help="Go on until the job ends.")
def logs(name: str, job: str | None, locus: str | None, address: str | None, follow: bool) -> None:
    """Show what a job or a locus of a named network has printed and logged."""
    from dcesh_ray.cli import networks

    if job is not None and locus is None:
        networks.show_log(name, job, address, follow)
    elif job is None and locus is not None and not follow:
        networks.show_recent_output(name, locus, address)
    else:
        raise click.UsageError("give either a JOB, with or without --follow, or a --locus")


@dcesh.command()
@click.argument("name")
@click.argument("job", required=False)
@_address_option
def stack(name: str, job: str | None, address: str | None) -> None:
    """Show where each running call of a named network is, across its loci."""
    from dcesh_ray.cli import networks

    networks.show_stacks(name, job, address)


@dcesh.command()
@click.argument("name")
@click.argument("job")
@_address_option
def cancel(name: str, job: str, address: str | None) -> None:
    """Cancel a job of a named network."""
    from dcesh_ray.cli import networks

    networks.cancel(name, job, address)


_force_option = click.option(
    "--force", is_flag=True, help="Also end nodes that have running jobs or plain refs."
)


@dcesh.command()
@click.argument("name")
@click.argument("file", type=click.Path(dir_okay=False))
@_address_option
@_force_option
@click.option("--dry-run", is_flag=True, help="Check it and show the changes, and make none.")
def apply(name: str, file: str, address: str | None, force: bool, dry_run: bool) -> None:
    """Give a named network the topology in FILE."""
    from dcesh_ray.cli import networks

    if file == "-":
        raise click.UsageError("apply reads its topology from a file, not from standard input")
    networks.apply(name, file, address, force, dry_run)


@dcesh.command()
@click.argument("name")
@click.argument("locus", required=False)
@_address_option
@_force_option
def restart(name: str, locus: str | None, address: str | None, force: bool) -> None:
    """Give one locus new processes, or bring the whole network back from its record."""
    from dcesh_ray.cli import networks

    networks.restart(name, locus, address, force)


@dcesh.command()
@click.argument("name")
@_address_option
def stop(name: str, address: str | None) -> None:
    """End a named network, for all its drivers."""
    from dcesh_ray.cli import networks

    networks.stop(name, address)


@dcesh.command()
@click.argument("name")
@click.argument("locus")
@click.argument("least", metavar="MIN", type=int)
@click.argument("most", metavar="[MAX]", type=int, required=False)
@_address_option
def resize(name: str, locus: str, least: int, most: int | None, address: str | None) -> None:
    """Give a pool of a named network new bounds, or bring back a lost locus."""
    from dcesh_ray.cli import networks

    networks.resize(name, locus, least, most, address)


@dcesh.command()
@click.argument("name")
@click.argument("locus")
@click.option("--address", metavar="ray://HOST:PORT", required=True, help="Ray Client's port.")
@click.option("--as", "own_name", metavar="NAME", help="Be the replica LOCUS/NAME of a pool.")
def serve(name: str, locus: str, address: str, own_name: str | None) -> None:
    """Serve a `dial_in` locus of a named network from this machine. It opens no port."""
    from dcesh_ray.cluster.serving import Device

    sys.stdout = sys.__stdout__  # The node takes over the real one.
    Device(name, locus, address, own_name).serve()
