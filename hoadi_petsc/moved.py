"""Modules that an earlier release had elsewhere. Their old names still import, and old pickles still load."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module -> the modules that hold its names now. A folder that is gone needs no line of its own.
HOMES = {
    "calibration.case_file": ["calibration.result"],
    "calibration.report": ["calibration.result"],
    "calibration.request": ["calibration.api"],
    "calibration.smiles": ["calibration.result"],
    "calibration.target": ["calibration.objective"],
    "calibration.uncertainty": ["calibration.fitting"],
    "cli.ledger": ["cli.batch_output"],
    "exact.black": ["exact.implied"],
    "exact.bounds": ["exact.implied"],
    "files.book": ["files.book_output", "files.inputs.book"],
    "files.case": ["files.inputs.case"],
    "files.checkpoint_file": ["files.stored.checkpoint_file"],
    "files.columns": ["files.inputs.columns", "files.inputs.remarks", "files.inputs.result_columns"],
    "files.hdf5": ["files.stored.hdf5"],
    "files.names": ["files.inputs.names"],
    "files.numerals": ["files.inputs.numerals"],
    "files.records": ["files.stored.records"],
    "files.surface_file": ["files.stored.surface_file"],
    "files.table": ["files.inputs.table"],
    "files.text": ["files.inputs.text"],
    "files.values": ["files.inputs.values"],
    "solver.dealing": ["solver.batch.dealing"],
    "solver.estimate": ["solver.refinement.estimate"],
    "solver.extrapolation": ["solver.refinement.extrapolation"],
    "solver.hundsdorfer_verwer": ["solver.single.hundsdorfer_verwer"],
    "solver.level": ["solver.single.level"],
    "solver.march": ["solver.single.march"],
    "solver.rules": ["solver.single.rules", "solver.single.exercise"],
    "solver.sharing": ["solver.batch.sharing"],
    "studies.figures": ["files.figures"],
}
# Old module -> the names that have changed too, old and new.
RENAMED = {
    "cli.ledger": {"Ledger": "BatchOutput"},
}
_PREFIX = f"{__package__}."


class _OldNames:
    """The last finder that `import` asks, and the loader of what it finds."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        old = name.removeprefix(_PREFIX)
        is_folder = any(module.startswith(f"{old}.") for module in HOMES)
        return ModuleSpec(name, self, is_package=is_folder) if is_folder or old in HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        homes = [importlib.import_module(_PREFIX + home) for home in HOMES.get(old, ())]
        if len(homes) == 1 and old not in RENAMED:
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})
        vars(module).update({name: getattr(module, new) for name, new in RENAMED.get(old, {}).items()})


def keep_importable() -> None:
    sys.meta_path.append(_OldNames())
