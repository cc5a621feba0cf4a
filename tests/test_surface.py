"""The public names are a promise, and each package may import only what its job needs."""

import ast
import inspect
import sys
from pathlib import Path

import pytest

import dcesh_ray as dc
from tests import processes

PACKAGE = Path(dc.__file__).parent

ERRORS = ["SourceError", "TopologyError", "PlacementError", "ProgramError", "TransferError"]
SIGNATURES = {
    "connect": "(topology=None, *, address=None, local=False)",
    "at": "(locus)",
    "ref": "(obj)",
    "anywhere": "(f)",
    "here": "()",
    "loci": "(pool)",
    "submit": "(f, /, *args, **kwargs)",
    "parmap": "(f, items, *, progress=False)",
}

MAY_IMPORT = {
    "language": set(),
    "compiler": {"language"},
    "machines": {"language", "compiler"},
    "node": {"cloudpickle", "greenlet", "tqdm"},
    "library": {"node"},
    "python": {"node"},
    "runtime": {"node", "_files", "ray", "yaml", "grpc"},
    "trace": set(),
    "cli": {"compiler", "library", "machines", "node", "runtime", "trace", "_files", "click"},
}


def test_the_public_names_and_signatures_are_these():
    classes = ["DceshError", "NodeLostError", *ERRORS, "Job", "Network"]
    assert sorted(dc.__all__) == sorted([*classes, *SIGNATURES])
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(dc, name)).parameters.values()
        assert (
            str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])) == expected
        )
    methods = [name for name in dir(dc.Network) if not name.startswith("_")]
    assert methods == ["close", "run", "stats", "trace"]
    assert all(issubclass(getattr(dc, name), dc.DceshError) for name in [*ERRORS, "NodeLostError"])


def imported(tree):
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imported(node)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_what_it_may(package):
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
    names = {
        name.removeprefix("dcesh_ray.").partition(".")[0]
        for path in (PACKAGE / package).glob("*.py")
        for name in imported(ast.parse(path.read_text(encoding="utf-8")))
    }
    always = {package, "_errors", "dcesh_ray", *dc.__all__, *sys.stdlib_module_names}
    assert names - always - MAY_IMPORT[package] == set()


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
