"""Runs a program, on Ray or on one of the paper's machines, and prints its result."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import click

from dcesh_ray._network import Network, connect, prepare, run_program
from dcesh_ray.cli import exits
from dcesh_ray.cli.source import Source
from dcesh_ray.language.builtins import show, to_json


def run_on_ray(
    source: Source,
    names: dict[str, Any],
    *,
    as_json: bool,
    timeout: float | None,
    trace_path: str | None,
) -> None:
    program = source.compile(names)  # find mistakes before Ray starts
    if trace_path is not None:
        _check_trace_path(trace_path)
    topology: Any = source.topology  # `connect` takes a checked one, though its type is private
    result = sys.stdout
    with (
        contextlib.redirect_stdout(sys.stderr if as_json else result),
        contextlib.closing(connect(topology)) as network,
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
    source: Source, machine: str, names: dict[str, Any], *, as_json: bool, timeout: float | None
) -> None:
    from dcesh_ray.cli.step import run_machine

    with _beside(source), exits.running(timeout):
        run_machine(source.text, source.filename, machine, **_setting(source, names, as_json))


def step_on_machine(source: Source, machine: str, *, as_json: bool, timeout: float | None) -> None:
    from dcesh_ray.cli.step import print_steps

    with _beside(source), exits.running(timeout):
        print_steps(source.text, source.filename, machine, **_setting(source, {}, as_json))


def _setting(source: Source, names: dict[str, Any], as_json: bool) -> dict[str, Any]:
    return {"root": source.topology.root, "loci": source.loci, "names": names, "as_json": as_json}


@contextlib.contextmanager
def _beside(source: Source) -> Iterator[None]:
    before = sys.path.copy()
    if source.folder:
        sys.path.insert(0, str(source.folder))
    try:
        yield
    finally:
        sys.path[:] = before


def _check_trace_path(path: str) -> None:
    from dcesh_ray.trace import check_path

    try:
        check_path(path)
    except (ValueError, OSError) as error:
        raise click.BadParameter(str(error), param_hint="'--trace'") from None


@contextlib.contextmanager
def _tracing(network: Network, path: str | None) -> Iterator[None]:
    """Save a trace, also of a run that fails: that is when it is most wanted."""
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
