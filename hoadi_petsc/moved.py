"""Modules that an earlier release had elsewhere. Their old names still import, and old pickles still load."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module -> the modules that hold its names now. A folder that is gone needs no line of its own.
HOMES = {
    "books.arguments": ["inputs.arguments"],
    "books.out_file": ["books.run"],
    "books.priced": ["books.api"],
    "books.problems": ["books.run"],
    "calibration.american_parity": ["quotes.parity"],
    "calibration.case_file": ["calibration.result"],
    "calibration.curves": ["quotes.markets"],
    "calibration.expiries": ["quotes.markets"],
    "calibration.listing": ["quotes.listing"],
    "calibration.markets": ["quotes.markets"],
    "calibration.parity": ["quotes.parity"],
    "calibration.quote": ["calibration.parameters", "quotes.markets", "quotes.reading"],
    "calibration.reading": ["quotes.reading"],
    "calibration.report": ["calibration.result"],
    "calibration.request": ["calibration.api"],
    "calibration.smiles": ["calibration.result"],
    "calibration.target": ["calibration.objective"],
    "calibration.uncertainty": ["calibration.fitting"],
    "calibration.units": ["quotes.units"],
    "cli.batch_output": ["cli.batch"],
    "cli.commands": ["cli.flags"],
    "cli.farm": ["cli.console"],
    "cli.ledger": ["cli.batch"],
    "discrete.local_volatility": ["discrete.operator"],
    "discrete.reach": ["discrete.tails"],
    "discrete.smoothing": ["discrete.transfer"],
    "exact.bounds": ["exact.implied"],
    "files.book": ["books.output", "books.book"],
    "files.book_output": ["books.output"],
    "files.case": ["inputs.case"],
    "files.checkpoint_file": ["solver.checkpoint"],
    "files.columns": ["books.meaning", "books.layout", "books.columns"],
    "files.figures": ["text.figures"],
    "files.hdf5": ["surface.hdf5"],
    "files.inputs.aliases": ["inputs.names"],
    "files.inputs.alignment": ["books.layout"],
    "files.inputs.book": ["books.book"],
    "files.inputs.case": ["inputs.case"],
    "files.inputs.cells": ["inputs.values"],
    "files.inputs.chains": ["books.layout"],
    "files.inputs.column": ["books.columns"],
    "files.inputs.columns": ["books.meaning"],
    "files.inputs.frames": ["inputs.frames"],
    "files.inputs.homonyms": ["books.ambiguous"],
    "files.inputs.leverage_file": ["problem.leverage"],
    "files.inputs.lists": ["text.numerals"],
    "files.inputs.names": ["inputs.names"],
    "files.inputs.needs": ["books.book"],
    "files.inputs.numerals": ["text.numerals"],
    "files.inputs.quote_columns": ["quotes.columns"],
    "files.inputs.quote_rows": ["quotes.columns"],
    "files.inputs.reading": ["inputs.arguments"],
    "files.inputs.remarks": ["books.layout"],
    "files.inputs.result_columns": ["books.columns"],
    "files.inputs.rows": ["books.rows"],
    "files.inputs.sources": ["books.rows"],
    "files.inputs.suspicions": ["books.meaning"],
    "files.inputs.symbols": ["inputs.symbols"],
    "files.inputs.table": ["text.tables"],
    "files.inputs.text": ["text.tables"],
    "files.inputs.titles": ["quotes.columns"],
    "files.inputs.values": ["inputs.values"],
    "files.inputs.workbook": ["inputs.workbook"],
    "files.names": ["inputs.names"],
    "files.numerals": ["text.numerals"],
    "files.output": ["text.output"],
    "files.records": ["studies.scaling"],
    "files.stored.checkpoint_file": ["solver.checkpoint"],
    "files.stored.hdf5": ["surface.hdf5"],
    "files.stored.records": ["studies.scaling"],
    "files.stored.surface_file": ["surface.file"],
    "files.surface_file": ["surface.file"],
    "files.table": ["text.tables"],
    "files.text": ["text.tables"],
    "files.values": ["inputs.values"],
    "files.workbook_output": ["books.output"],
    "kernels.assembly": ["kernels.compact"],
    "kernels.cache": ["kernels.compile"],
    "kernels.stencil_tables": ["kernels.stencil"],
    "parallel.extrapolated_ends": ["parallel.implicit"],
    "parallel.line_joints": ["parallel.line_pc"],
    "parallel.line_matrix": ["parallel.compact_rows"],
    "parallel.resample": ["parallel.row_product"],
    "parallel.stencil_tables": ["parallel.split_operator"],
    "parallel.terms": ["parallel.row_product"],
    "parallel.workbench": ["parallel.workspace"],
    "problem.calendar": ["text.dates"],
    "problem.checks": ["text.checks"],
    "problem.dates": ["text.dates"],
    "problem.dividends": ["problem.market"],
    "problem.jumps": ["problem.model"],
    "solver.batch.dealing": ["solver.sharing", "solver.tasks"],
    "solver.batch.sharing": ["solver.sharing"],
    "solver.bumps": ["problem.problem", "discrete.discretisation"],
    "solver.checkpointing": ["solver.monitor"],
    "solver.dealing": ["solver.tasks", "solver.sharing"],
    "solver.estimate": ["solver.refinement.estimate"],
    "solver.extrapolation": ["solver.refinement.extrapolation"],
    "solver.history": ["solver.checkpoint"],
    "solver.hundsdorfer_verwer": ["solver.single.hundsdorfer_verwer"],
    "solver.level": ["discrete.discretisation", "solver.single.solve"],
    "solver.level_solver": ["solver.run"],
    "solver.march": ["solver.single.solve"],
    "solver.points": ["discrete.discretisation"],
    "solver.refinement.american": ["solver.refinement.estimate"],
    "solver.refinement.limits": ["solver.refinement.refine"],
    "solver.refinement.proportions": ["solver.refinement.refine"],
    "solver.resources": ["solver.teams", "solver.run"],
    "solver.rules": ["solver.single.rules", "solver.single.exercise"],
    "solver.single.boundary_record": ["solver.single.exercise"],
    "solver.single.events": ["solver.single.rules"],
    "solver.single.legs": ["discrete.discretisation"],
    "solver.single.level": ["discrete.discretisation", "solver.single.solve"],
    "solver.single.march": ["solver.single.solve"],
    "solver.wave": ["solver.run", "solver.teams"],
    "studies.figures": ["text.figures"],
    "studies.sampling": ["studies.convergence"],
    "studies.stability": ["studies.convergence"],
    "studies.window": ["studies.surface_figure"],
    "surface.jump_term": ["surface.greeks"],
    "surface.points": ["surface.surface"],
    "surface.regrid": ["solver.refinement.field"],
}
# Old module -> the names that have changed too, old and new.
RENAMED = {
    "parallel.line_joints": {"Joints": "InterfaceSystem"},
    "parallel.workbench": {"Workbench": "Workspace", "workbench": "workspace"},
    "solver.checkpointing": {"Checkpointing": "Monitor"},
    "cli.ledger": {"Ledger": "BatchOutput"},
    "files.inputs.homonyms": {"judge": "resolve_names"},
    "files.inputs.reading": {"Reading": "ReadSettings"},
    "files.inputs.remarks": {"without_remarks": "data_records"},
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
