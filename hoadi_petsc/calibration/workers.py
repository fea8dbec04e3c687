"""Dealing a calibration's solves to the ranks. Each is on one rank, so the fit does not depend on their number."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from hoadi_petsc.errors import Stopped
from hoadi_petsc.parallel.runtime import Comm
from hoadi_petsc.solver.monitor import Monitor
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.tasks import results_of

_T = TypeVar("_T")


class Workers:
    def __init__(self, comm: Comm, progress: Progress, signals: list[int]) -> None:
        """Work ends with `Stopped` on all ranks once there is something in one rank's `signals`."""
        self.comm, self.progress, self._signals = comm, progress, signals
        self.monitor = Monitor(is_called_off=lambda: bool(signals))

    def run(self, tasks: Sequence[Callable[[], _T]], costs: Sequence[float]) -> list[_T]:
        """Every rank gives the same tasks, and gets all their results. Collective."""
        with suppress(Stopped):
            results = results_of(tasks, costs, self.comm)
            if not self.comm.allreduce(bool(self._signals), max):
                return results
        raise Stopped("the fit was interrupted.")
