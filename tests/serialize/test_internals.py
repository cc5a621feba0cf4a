"""The private parts of cloudpickle and of PyTorch are each used by one file alone."""

import ast
import enum
from pathlib import Path

import cloudpickle
import pytest

import dcesh_ray as dc
from dcesh_ray.serialize import internals

PACKAGE = Path(dc.__file__).parent
TORCH = PACKAGE / "integrations" / "torch"


def private_attributes(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
            yield ast.unparse(node)


def test_one_file_uses_the_private_parts_of_cloudpickle():
    users = {
        path
        for path in PACKAGE.rglob("*.py")
        if b"cloudpickle" in path.read_bytes()
        and any("cloudpickle." in name for name in private_attributes(path))
    }
    assert users == {PACKAGE / "serialize" / "internals.py"}


def test_one_file_uses_the_private_parts_of_pytorch():
    users = {
        path
        for path in TORCH.glob("*.py")
        if any(not name.startswith(("self.", "sys.")) for name in private_attributes(path))
    }
    assert users == {TORCH / "internals.py"}


@pytest.mark.parametrize("base", [dict, enum.Enum])
def test_cloudpickle_takes_a_class_apart_as_we_expect(base):
    class Local(base):
        def method(self):
            return 1

    parts = internals.class_parts(cloudpickle.Pickler.reducer_override(None, Local))
    assert (parts.bases, "method" in parts.state[0]) == ((base,), True)
    assert parts.make(*parts.args) is internals.tracked_class(internals.tracking_id_of(Local))
