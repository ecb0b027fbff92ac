"""Imports point down the layers of docs/architecture.md."""

import ast

import pytest

from tests.support import ROOT

LAYERS = [
    {"cli"},
    {"pipeline"},
    {"report"},
    {"diffeo"},
    {"linear", "global_search", "matching", "stochastic"},
    {"distances"},
    {"transport"},
    {"spectral"},
    {"io"},
    {"parallel"},
    {"kernels"},
    {"geometry", "errors", "version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "package", sorted(name for name in DEPTH if (ROOT / "claire_py" / name).is_dir())
)
def test_imports_point_down(package):
    for path in (ROOT / "claire_py" / package).rglob("*.py"):
        for top, *rest in imported(path):
            if top == "claire_py" and rest and rest[0] != package:
                assert DEPTH[rest[0]] > DEPTH[package], f"{path} imports {rest[0]}"
            assert not top.startswith("mpi4py") or package == "parallel", path
