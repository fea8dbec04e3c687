import ast
import importlib

import pytest
from support import ROOT

from hoadi_petsc import moved

PACKAGE = ROOT / "hoadi_petsc"
# Each may import only from those before it. A module belongs to the longest name that it starts with.
LAYERS = [
    "version",
    "errors",
    "printing",
    "text",
    "problem",
    "exact",
    "discrete",
    "kernels",
    "parallel",
    "surface",
    "files.stored",
    "solver.single",
    "solver",
    "solver.refinement",
    "solver.sensitivities",
    "solver.pricing",
    "solver.batch",
    "solver.api",
    "inputs",
    "books",
    "quotes",
    "calibration",
    "studies",
    "cli",
]


def layer_of(module):
    return LAYERS.index(max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len))


def imports():
    """(importing module, imported name), both without the package's own name."""
    for path in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hoadi_petsc."):
                for name in node.names:
                    importer = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
                    yield importer, f"{node.module.removeprefix('hoadi_petsc.')}.{name.name}"


def test_imports_run_one_way():
    found = list(imports())
    assert len(found) > 100
    for importer, imported in found:
        assert layer_of(imported) <= layer_of(importer), (importer, imported)
        assert not any(f"{imported}.".startswith(f"{old}.") for old in moved.HOMES), (importer, imported)


@pytest.mark.parametrize(
    "module, names",
    [
        ("files.book", "RESULT_COLUMNS Book Row format_header format_row read_book"),
        ("files.case", "read_case"),
        ("files.columns", "RESULT_COLUMNS column_notes output_names result_of second_header terms_of"),
        ("files.checkpoint_file", "Checkpoint read_checkpoint"),
        ("files.surface_file", "load save_surface"),
        ("files.values", "parse_value"),
        ("solver.dealing", "quote_all"),
        ("solver.hundsdorfer_verwer", "step"),
        ("solver.level", "Level solve_level"),
        ("solver.rules", "Rule AmericanExercise BermudanExercise rules_for"),
        ("solver.sharing", "Quote quote_together"),
    ],
)
def test_moved_code_imports_under_its_released_name(module, names):
    old = importlib.import_module(f"hoadi_petsc.{module}")
    homes = [vars(importlib.import_module(f"hoadi_petsc.{home}")) for home in moved.HOMES[module]]
    for name in names.split():
        assert any(getattr(old, name) is home.get(name) for home in homes), name


def test_a_renamed_class_imports_under_its_released_name():
    from hoadi_petsc.cli.batch import BatchOutput

    assert importlib.import_module("hoadi_petsc.cli.ledger").Ledger is BatchOutput
