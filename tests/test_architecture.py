import ast
import graphlib
import importlib
import re

import pytest
from support import DATA, ROOT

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
    "kernels",
    "discrete",
    "parallel",
    "surface",
    "solver.single",
    "solver",
    "solver.refinement",
    "solver.sensitivities",
    "solver.pricing",
    "solver.sharing",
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


MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if path.stem not in ("__init__", "__main__", "moved")
}


def imported_by(tree):
    """Modules without the package's name. Imports inside functions and for type checking count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would hide from this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in (name.removeprefix("hoadi_petsc.") for name in names if name.split(".")[0] == "hoadi_petsc"):
            yield name if name in MODULES else name.rpartition(".")[0]


IMPORTS = {module: set(imported_by(tree)) for module, tree in MODULES.items()}


def test_imports_run_one_way():
    assert sum(map(len, IMPORTS.values())) > 100
    for importer, modules in IMPORTS.items():
        for imported in modules:
            assert imported in MODULES and layer_of(imported) <= layer_of(importer), (importer, imported)


def test_no_imports_run_in_a_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_modules_are_imported_by_name_only_where_that_cannot_reach_upward():
    by_name = {module for module, tree in MODULES.items() if re.search("import_module|__import__", ast.unparse(tree))}
    # The first loads other packages alone. The second is the top layer's way to start only the command that is named.
    assert by_name <= {"parallel.environment", "cli.main"}
    for path in PACKAGE.glob("*/**/__init__.py"):
        assert len(ast.parse(path.read_text()).body) == 1, f"{path} holds more than its docstring"


def test_the_manual_names_the_layers_in_their_order():
    rows = re.findall(r"^\| `([a-z/]+)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert rows[::-1] == [layer for layer in LAYERS[3:] if "." not in layer]


def test_every_module_of_the_last_release_still_imports():
    released = (DATA / "modules-v2.txt").read_text().split()
    assert len(released) > 200
    for module in released:
        importlib.import_module(f"hoadi_petsc.{module}")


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
    homes = [vars(importlib.import_module(f"hoadi_petsc.{home}")) for home in moved.HOMES.get(module, [module])]
    for name in names.split():
        assert any(getattr(old, name) is home.get(name) for home in homes), name


def test_a_renamed_class_imports_under_its_released_name():
    from hoadi_petsc.cli.batch import BatchOutput

    assert importlib.import_module("hoadi_petsc.cli.ledger").Ledger is BatchOutput
