"""Imports follow the layers in docs/architecture.md, wherever in a file they stand."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support.locations import ROOT


@pytest.fixture(scope="module")
def imports():
    """For each module of the package, the others that it names in an import."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "gpuci").rglob("*.py")
    }

    def module_of(name):
        return next(filter(paths.__contains__, (name, f"{name}.__init__")), None)

    def imported(node, package):
        if isinstance(node, ast.Import):
            return [module_of(alias.name) for alias in node.names]
        base = resolve_name("." * node.level + (node.module or ""), package)
        return [module_of(f"{base}.{alias.name}") or module_of(base) for alias in node.names]

    return {
        name: {
            module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Import | ast.ImportFrom)
            for module in imported(node, name.rpartition(".")[0])
            if module
        }
        for name, path in paths.items()
    }


def part(module):
    """The file or folder directly in gpuci/."""
    return module.split(".")[1]


def test_imports_point_down_the_layers(imports):
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("## ")[1]
    rows = [line.split("|")[2] for line in table.splitlines() if line.startswith("|")][2:]
    depth = {name: n for n, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}
    assert set(depth) == set(map(part, imports)), "the table must list each module's layer"
    upward = [
        f"{module} imports {other}"
        for module, others in imports.items()
        for other in others
        if depth[part(other)] < depth[part(module)]
    ]
    assert not upward


def test_no_modules_or_folders_import_each_other(imports):
    TopologicalSorter(imports).prepare()  # A CycleError names the cycle.
    parts = TopologicalSorter()
    for module, others in imports.items():
        parts.add(part(module), *set(map(part, others)) - {part(module)})
    parts.prepare()
