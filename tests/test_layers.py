"""The package is in layers: each imports only from those before it, and nothing goes round."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxsurr

ROOT = Path(jaxsurr.__file__).parent
LAYERS = [
    "_core",
    "_backend",
    "_names",
    "_inputs",
    "_designs",
    "_evaluation",
    "_derivatives",
    "_screening",
    "_emulators",
    "_analyses",
    "_studies",
    "_optimize _plans _formats",
    "theory testfunctions plot _drawing _report _cli",
    "__init__ __main__",
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}
FILES = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.rglob("*.py")}


def imported_by(module):
    """The package's modules that this one imports, inside functions and for types too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return {name.removeprefix("jaxsurr.") for name in found if "jaxsurr." in name} & set(FILES)


IMPORTS = {module: imported_by(module) for module in FILES}


def rank(module):
    return RANK[module.split(".")[0]]


def test_no_module_imports_from_a_later_layer():
    assert "_emulators.fitted" in IMPORTS["_analyses.sobol.result"]
    upward = [(a, b) for a, imports in IMPORTS.items() for b in imports if rank(b) > rank(a)]
    assert upward == []


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


@pytest.mark.parametrize(
    "layer", ["_analyses.sobol", "_formats", "_plans", "plot", "_drawing", "_cli"]
)
def test_later_layers_know_no_emulator_by_its_kind(layer):
    used = {b for a, imports in IMPORTS.items() if a.startswith(layer) for b in imports}
    assert [m for m in used if m.startswith("_emulators.") and m.count(".") > 1] == []


def test_only_the_evaluator_knows_what_a_black_box_is():
    users = {a for a, imports in IMPORTS.items() if "_evaluation.blackbox.model" in imports}
    # These two make black boxes, and ask nothing of them.
    assert {a for a in users if not a.startswith("_evaluation.")} == {
        "__init__",
        "_cli.commands.run",
    }
