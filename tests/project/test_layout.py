"""Imports run one way, so that each layer can be read and used without those above it."""

import ast
from importlib.util import resolve_name

import pytest
from launch import ROOT

PACKAGE = ROOT / "cdmsgfem"
BASE = {"errors", "options", "report", "runtime"}
DATA = BASE | {"meshes", "assembly", "data"}
DISCRETE = DATA | {"forms", "problem", "discrete"}
SOLVERS = DISCRETE | {"preconditioner", "linalg", "driver", "solvers"}
LIBRARY = SOLVERS | {"output", "results", "goals", "api", "gallery"}
MAY_IMPORT = {
    "_startup": {"runtime"},
    **dict.fromkeys((*BASE, "forms", "meshes", "assembly", "preconditioner"), BASE),
    "data": DATA | {"forms"},
    "problem": DATA | {"forms"},
    "discrete": DISCRETE | {"driver"},
    "linalg": BASE | {"preconditioner"},
    "driver": BASE | {"assembly", "preconditioner", "linalg"},
    "solvers": SOLVERS - {"forms", "meshes", "problem"},
    "output": DATA,
    "results": DISCRETE | {"output"},
    "goals": SOLVERS | {"results"},
    "api": LIBRARY,
    "gallery": BASE | {"__init__"},
    "__init__": LIBRARY | {"_startup"},
    "cli": LIBRARY | {"__init__"},
    "__main__": {"cli"},
}


def imported_layers(source, package):
    """The layers that some source imports, inside its functions too."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    ours = [name.split(".") for name in names if name.split(".")[0] == "cdmsgfem"]
    return {parts[1] if parts[1:] and parts[1] in MAY_IMPORT else "__init__" for parts in ours}


def test_every_form_of_import_is_seen():
    source = """
import numpy, cdmsgfem.cli.main
from cdmsgfem import meshes, solve
from ..forms import dg
def late():
    from cdmsgfem.api.solve import solve
"""
    found = imported_layers(source, "cdmsgfem.output")
    assert found == {"cli", "meshes", "__init__", "forms", "api"}


def test_every_module_has_a_layer():
    modules = {path.stem for path in PACKAGE.glob("*.py")}
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert modules | packages == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", sorted(MAY_IMPORT))
def test_imports_point_downwards(layer):
    folder = PACKAGE / layer
    for path in folder.rglob("*.py") if folder.is_dir() else [PACKAGE / f"{layer}.py"]:
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        forbidden = imported_layers(path.read_text("utf-8"), package) - MAY_IMPORT[layer] - {layer}
        assert not forbidden, f"{path} imports {sorted(forbidden)}"


def test_the_preconditioner_s_parts_use_only_those_before_them():
    order = ["tuning", "sparse", "settings", "decomposition", "database", "context", "coarse"]
    order += ["methods", "strategy", "pc"]
    folder = PACKAGE / "preconditioner"
    for path in set(folder.rglob("*.py")) - {folder / "__init__.py"}:
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        imports = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        names = [
            f"{node.module}.{alias.name}".split(".") for node in imports for alias in node.names
        ]
        used = {name[2] for name in names if name[:2] == ["cdmsgfem", "preconditioner"]}
        assert used <= set(order[: order.index(part) + 1]), path
