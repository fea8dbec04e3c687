import ast

from support import ROOT

# Each may import only from those before it.
LAYERS = [
    "version",
    "errors",
    "problem",
    "exact",
    "discrete",
    "kernels",
    "parallel",
    "surface",
    "files",
    "solver",
    "studies",
    "cli",
]


def test_imports_run_one_way():
    checked = 0
    for path in (ROOT / "hoadi_petsc").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hoadi_petsc."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(path.parent.name), (path, node.module)
                checked += 1
    assert checked > 100
