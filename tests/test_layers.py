"""Imports run downward only, type-only ones included, and no layer reads another's secrets."""

import ast
import graphlib
import importlib
import re
import sys
from pathlib import Path

import pytest

import dcesh_ray as dc
from dcesh_ray import _assembly
from dcesh_ray.node.steps import Step

PACKAGE = Path(dc.__file__).parent

EVERYONES = {"_errors", "_frames", "_files", "_cpython", "_clock"}
CORE = {"node", "serialize", "scheduler", "integrations"}
MAY_IMPORT = {
    "trace": set(),
    "integrations": {"numpy", "pandas", "pyarrow", "scipy", "torch", "tqdm"},
    "scheduler": {"integrations", "greenlet"},
    "serialize": {"integrations", "cloudpickle"},
    "node": CORE - {"node"},
    "supervisor": CORE,
    "handles": {*CORE, "tqdm"},
    "language": {*CORE, "handles"},
    "loans": {*CORE, "handles"},
    "shipping": {*CORE, "handles", "loans"},
    "process": {*CORE, "handles", "loans", "shipping", "IPython"},
    "checks": {*CORE, "handles"},
    "groups": {*CORE, "supervisor", "handles", "shipping", "process"},
    "sturdy": {
        *CORE,
        "groups",
        "supervisor",
        "handles",
        "loans",
        "shipping",
        "filelock",
        "obstore",
        "boto3",
        "botocore",
    },
    "transports": {
        "_assembly",
        *CORE,
        "supervisor",
        "handles",
        "shipping",
        "process",
        "checks",
        "loans",
        "sturdy",
        "ray",
        "grpc",
    },
    "cluster": {
        *CORE,
        "supervisor",
        "handles",
        "process",
        "sturdy",
        "transports",
        "yaml",
        "filelock",
    },
    "cli": {
        *("_network", "dcesh_ray", "language", "handles", "serialize", "cluster", "trace"),
        "click",
    },
}
# These folders inside a layer may import less than the layer as a whole.
INNER_MAY_IMPORT = {
    "language.syntax": set(),
    "language.compiler": {"language.syntax"},
    "language.machines": {"language.syntax", "language.compiler"},
    "language.builtins": {"language.compiler", *MAY_IMPORT["language"]},
    "cluster.topology": {"yaml"},
}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {name_of(path): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def layer_of(module):
    return module.removeprefix("dcesh_ray.").partition(".")[0]


def outside_functions(tree):
    for node in ast.iter_child_nodes(tree):
        if not isinstance(node, ast.FunctionDef):
            yield from (node, *outside_functions(node))


def imported(tree, walk=ast.walk):
    for node in walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in TREES else node.module


def files_of(layer):
    return [tree for module, tree in TREES.items() if layer_of(module) == layer]


def test_every_package_is_a_layer_and_the_layers_form_no_circle():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
    graphlib.TopologicalSorter(MAY_IMPORT).prepare()


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_what_is_below_it(layer):
    names = {layer_of(module) for tree in files_of(layer) for module in imported(tree)}
    assert names - {layer, *EVERYONES, *sys.stdlib_module_names} - MAY_IMPORT[layer] == set()


def folder_of(module):
    inner = ".".join(module.split(".")[1:3])
    return inner if inner in INNER_MAY_IMPORT else layer_of(module)


@pytest.mark.parametrize("folder", INNER_MAY_IMPORT)
def test_a_folder_inside_a_layer_imports_only_what_is_below_it(folder):
    trees = [tree for module, tree in TREES.items() if folder_of(module) == folder]
    names = {folder_of(module) for tree in trees for module in imported(tree)}
    assert trees
    assert names - {folder, *EVERYONES, *sys.stdlib_module_names} <= INNER_MAY_IMPORT[folder]


@pytest.mark.parametrize("package", sorted(map(name_of, PACKAGE.rglob("__init__.py"))))
def test_a_folder_says_what_it_may_import(package):
    assert re.search(r"\bimports?\b", ast.get_docstring(TREES[package]) or "")


def test_no_files_import_each_other_in_a_circle():
    graph = {
        module: set(imported(tree, outside_functions)) & TREES.keys()
        for module, tree in TREES.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_the_assembly_lists_every_step_that_a_plain_call_runs():
    for module, tree in TREES.items():
        if "dcesh_ray.node.steps" in imported(tree):
            importlib.import_module(module)
    moments = [f"before_{it}" for it in ("request", "sending", "loading", "unpacking", "reply")]
    own = [step for step in Step.__subclasses__() if step.__module__.startswith("dcesh_ray.")]
    found = {step.__name__: [name for name in moments if name in vars(step)] for step in own}
    rows = re.findall(r"^    ([A-Z]\w+) +((?:before_\w+ )+)", _assembly.__doc__, re.MULTILINE)
    assert {name: listed.split() for name, listed in rows} == {n: m for n, m in found.items() if m}


# `_release_save` is the name by which Python's `Condition` calls a lock.
FEATURE = re.compile(r"device|mailbox|(?<!_release_)sav(e|ing)|gradient|warn", re.IGNORECASE)


@pytest.mark.parametrize("layer", ["node", "scheduler"])
def test_the_core_names_no_feature_that_lives_above_it(layer):
    lines = {
        f"{path.name}:{number}": line
        for path in (PACKAGE / layer).rglob("*.py")
        for number, line in enumerate(path.read_text().splitlines(), 1)
    }
    assert lines
    assert {place: line for place, line in lines.items() if FEATURE.search(line)} == {}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_made_in(trees):
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", "")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_reads_no_underscored_name_of_another(layer):
    own = set(private_names_made_in(files_of(layer)))
    others = set(filter(is_private, private_names_made_in(TREES.values()))) - own
    read = set()
    for node in (node for tree in files_of(layer) for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            read.add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("dcesh_ray"):
            read.update(alias.name for alias in node.names)
    assert read & others <= {"_replace", "_at_fork_reinit", "_exit", "_is_owned"}  # Python's own
