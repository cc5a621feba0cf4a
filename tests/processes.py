"""For tests that need a process of their own."""

import contextlib
import random
import re
import socket
import subprocess
import sys
import sysconfig
import textwrap
import time
import venv
from pathlib import Path

import psutil

DCESH = [sys.executable, "-m", "dcesh_ray"]


def python(code):
    return [sys.executable, "-c", textwrap.dedent(code)]


def python_without(folder, *unwanted):
    """A Python that has all of this one's packages, but for dcesh_ray and some others."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not any(name in entry.name for name in ("dcesh", "__pycache__", *unwanted)):
            (packages / entry.name).symlink_to(entry)
    return str(folder / "bin/python")


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    # On a busy machine any start can be slow enough to say so.
    done.stderr = re.sub(r"(?m)^dcesh: Ray is still .*\n", "", done.stderr)
    return done


def start(command, **options):
    """Start a command in a session of its own, so that all it starts can be found."""
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, stdout=pipe, stderr=pipe, text=True, start_new_session=True, **options
    )


@contextlib.contextmanager
def running(command, **options):
    """Start a command that never ends by itself, and kill it after the block."""
    with start(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_port():
    """Above Ray's own ranges and below the kernel's, so that it is still free when it is used."""
    for port in random.SystemRandom().sample(range(25_000, 32_000), 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("found no free port")


def family(pid):
    return psutil.Process(pid).children(recursive=True)


def survivors(processes, seconds=20):
    """Those of `processes` that still run after some time to end."""
    deadline = time.monotonic() + seconds
    while (processes := list(filter(_runs, processes))) and time.monotonic() < deadline:
        time.sleep(0.05)
    return processes


def _runs(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
