"""The package keeps the rules of docs/architecture.md."""

import ast
import re
from collections import Counter

import pytest

import claire_py
from tests.support import ROOT

LAYERS = [
    {"cli"},
    {"workflows"},
    {"results"},
    {"pipeline"},
    {"large", "pose"},
    {"groupwise", "images", "linear", "stochastic", "solver"},
    {"maps", "io"},
    {"fields"},
    {"runtime"},
    {"kernels"},
    {"advice", "armijo", "boxes", "errors", "geometry", "locks", "options", "stored", "version"},
]
KNOW_NO_FILES = {"groupwise", "pose", "linear", "stochastic", "solver"}
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "claire_py"
# The modules that wrap a library without types, or one that need not be installed.
EDGES = {
    "numba": [
        "kernels/atomics.py",
        "kernels/cache.py",
        "kernels/jit.py",
        "kernels/linking.py",
        "kernels/lanes.py",
        "kernels/orders.py",
        "kernels/voxels.py",
        "kernels/denormals.py",
    ],
    "CuPy": ["kernels/cuda/gpu.py", "kernels/cuda/emulation/arrays.py"],
    "petsc4py": ["runtime/petsc.py", "solver/tao.py"],
    "mpi4py": ["runtime/world.py", "runtime/pfft.py"],
    "ANTsPy and SimpleITK": ["io/toolkits.py"],
    "nibabel": ["io/readers/nifti.py", "io/nifti_header.py"],
}
# Names that only look private: a named tuple's, the notebooks' hook, and those of libraries.
NOT_OURS = {
    "_replace",
    "_asdict",
    "_fields",
    "_repr_html_",
    "_cache",
    "_rebuild",
    "_reduce",
    "_getvalue",
    "_exit",
    "_finalize",
    "_ensure_finalized",
    "_library_class",
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "package", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
)
def test_imports_point_down(package):
    for path in (PACKAGE / package).rglob("*.py"):
        for top, *rest in imported(path):
            if top == "claire_py" and rest and rest[0] != package:
                assert DEPTH[rest[0]] > DEPTH[package], f"{path} imports {rest[0]}"
                assert rest[0] != "io" or package not in KNOW_NO_FILES, path
            assert not top.startswith("mpi4py") or package == "runtime", path


def test_the_tests_mirror_the_packages():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == packages | {"drivers", "gpu", "stored"}


def test_no_two_types_share_a_name():
    names = Counter()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_bytes()).body if "emulation" not in path.parts else ():
            if isinstance(node, ast.ClassDef):
                names[node.name.lstrip("_")] += 1
            elif isinstance(node, ast.Assign) and "TypeVar" not in ast.unparse(node.value):
                names.update(re.findall(r"^_?([A-Z][a-z]\w*)$", ast.unparse(node.targets[0])))
    assert not [name for name, count in names.items() if count > 1]


def test_any_stays_at_the_edges():
    using = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(name in (["typing", "Any"], ["typing"]) for name in imported(path))
    }
    assert using == {name for names in EDGES.values() for name in names}


def foreign_privates(source):
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    own |= {
        a.attr
        for a in attributes
        if isinstance(a.ctx, ast.Store) and ast.unparse(a.value) == "self"
    }
    used = {a.attr for a in attributes} | {n.name for n in nodes if isinstance(n, ast.alias)}
    return {name for name in used - own - NOT_OURS if name[0] == "_" and name[-2:] != "__"}


def test_private_names_stay_in_their_modules():
    assert foreign_privates("from a import _b\nresult._sheet = self._c") == {"_b", "_sheet", "_c"}
    paths = [
        path for top in ("claire_py", "drivers", "tests") for path in (ROOT / top).rglob("*.py")
    ]
    assert not {path: names for path in paths if (names := foreign_privates(path.read_bytes()))}


def test_the_classic_programs_only_translate():
    for path in (PACKAGE / "cli/classic").glob("*.py"):
        assert not [
            n for n in imported(path) if n[0] == "numpy" or n[-1] in ("Continuation", "Flow")
        ]


def test_type_checkers_are_shown_the_true_homes_of_the_public_names():
    homes = {
        parts[-1]: ".".join(parts[:-1])
        for parts in imported(PACKAGE / "__init__.py")
        if parts[-1] in claire_py.__all__
    }
    assert homes == {name: getattr(claire_py, name).__module__ for name in claire_py.__all__}
