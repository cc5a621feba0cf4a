"""Drivers in processes of their own, on a laptop that has no cluster."""

import json
import os
import shutil
import signal
import sys
import textwrap
from contextlib import suppress

import psutil
import pytest

from tests import processes

PRELUDE = "import logging, os, sys, time, warnings\nimport dcesh_ray as dc\n"


class Laptop:
    def __init__(self, folder):
        self.folder = folder
        self.env = {k: v for k, v in os.environ.items() if not k.startswith("RAY_A")}
        self.env |= {"HOME": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}

    def script(self, code, place, modules):
        (folder := self.folder / place).mkdir(exist_ok=True)
        for name, text in {"program": PRELUDE + textwrap.dedent(code), **modules}.items():
            (file := folder / f"{name}.py").parent.mkdir(exist_ok=True)
            file.write_text(text)
        return [sys.executable, "-u", folder / "program.py"]

    def run(self, code, place="first", **modules):
        done = processes.run(self.script(code, place, modules), env=self.env)
        assert done.returncode == 0, done.stderr
        return done

    def start(self, code, place="second", **modules):
        return processes.start(self.script(code, place, modules), env=self.env, stdin=-1)

    def remove(self, place):
        shutil.rmtree(self.folder / place)

    def kill_ray(self, name):
        """Kill a network's whole Ray at once, as a power cut would."""
        record = json.loads((self.folder / f".dcesh/networks/{name}.json").read_text())
        everything = [psutil.Process(record["pid"]), *processes.family(record["pid"])]
        for how in (signal.SIGSTOP, signal.SIGKILL):
            for process in everything:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(how)
        assert processes.survivors(everything) == []

    def dcesh(self, *args):
        return processes.run([*processes.DCESH, *args], env=self.env)


@pytest.fixture(scope="module")
def laptop(tmp_path_factory):
    laptop = Laptop(tmp_path_factory.mktemp("home"))
    yield laptop
    for name in {record.stem for record in laptop.folder.glob(".dcesh/*/*.json")}:
        laptop.dcesh("stop", name)
