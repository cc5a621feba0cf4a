"""The public names are a promise."""

import inspect
import sys
from pathlib import Path

import dcesh_ray as dc
from tests import processes

PACKAGE = Path(dc.__file__).parent

ERRORS = ["SourceError", "TopologyError", "PlacementError", "ProgramError", "TransferError"]
SIGNATURES = {
    "connect": "(topology=None, *, address=None, local=False, name=None)",
    "stream": "(iterable, *, ahead=64)",
    "at": "(locus, *, retries=0)",
    "timeout": "(seconds)",
    "ref": "(obj)",
    "fetch": "(r)",
    "live": "(obj)",
    "anywhere": "(f)",
    "here": "()",
    "loci": "(pool)",
    "submit": "(f, /, *args, **kwargs)",
    "parmap": "(f, items, *, progress=False)",
}


def test_the_public_names_and_signatures_are_these():
    classes = [
        "DceshError",
        "NodeLostError",
        *ERRORS,
        "Executor",
        "Job",
        "Network",
        "LostChangeWarning",
    ]
    assert sorted(dc.__all__) == sorted([*classes, *SIGNATURES])
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(dc, name)).parameters.values()
        assert (
            str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])) == expected
        )
    methods = [name for name in dir(dc.Network) if not name.startswith("_")]
    assert methods == ["close", "run", "shared", "start", "stats", "status", "stop", "trace"]
    assert all(issubclass(getattr(dc, name), dc.DceshError) for name in [*ERRORS, "NodeLostError"])


def test_a_type_checker_sees_through_at_and_submit(tmp_path):
    (tmp_path / "user.py").write_text(
        "import dcesh_ray as dc\n"
        "@dc.at('A')\n"
        "def double(n: int) -> int: return 2 * n\n"
        "double('two')\n"
        "text: str = dc.submit(double, 2).result()\n"
    )
    assert (PACKAGE / "py.typed").exists()
    done = processes.run([sys.executable, "-m", "mypy", tmp_path / "user.py"], cwd=PACKAGE.parent)
    errors = [line.split(":")[1] for line in done.stdout.splitlines() if ": error:" in line]
    assert errors == ["4", "5"], done.stdout
