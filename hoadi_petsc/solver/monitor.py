"""What watches a run: it shows progress, has checkpoints written, and stops the run on a signal or by the clock."""

import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from hoadi_petsc.errors import InputError, Interrupted, Stopped, WriteError
from hoadi_petsc.parallel.launcher import this_launch
from hoadi_petsc.solver.progress import Progress
from hoadi_petsc.solver.signals import STOP_SIGNALS, hold, interrupt_signals, noting
from hoadi_petsc.text import checks
from hoadi_petsc.text.output import PathLike

DEFAULT_EVERY_SECONDS = 300.0
# What a rank may ask for. The highest wins.
_GO_ON, _WRITE, _WALL_LIMIT, _SIGNAL, _CALLED_OFF, _INTERRUPT = range(6)


class Monitor:
    """Importing this starts no MPI, so that a command can catch signals from its first moment."""

    def __init__(
        self,
        path: PathLike | None = None,
        every: float | None = None,
        wall_limit: float | None = None,
        reports_on_interrupt: bool = False,
        is_called_off: Callable[[], bool] | None = None,
        progress: Progress | None = None,
    ) -> None:
        """`path` is the checkpoint's. With `reports_on_interrupt` and no file, Ctrl-C raises Interrupted.

        `is_called_off` is asked about ten times a second. Once it holds on one rank, all raise Stopped.
        """
        if path is None and (every, wall_limit) != (None, None):
            name = "checkpoint_every" if wall_limit is None else "wall_limit"
            raise InputError(f"{name} needs a checkpoint file to write. Name one, such as run.h5.")
        self.path, self.progress = path, progress or Progress(False)
        self._every = DEFAULT_EVERY_SECONDS if every is None else checks.number("checkpoint_every", every, 0)
        self._wall_limit = math.inf if wall_limit is None else checks.number("wall_limit", wall_limit, 0)
        self._started = self._written = time.monotonic()
        self._write_seconds = 0.0
        self._signals: list[int] = []
        self._launcher = os.getppid() if this_launch() else None
        self._is_called_off = is_called_off
        self._reports_on_interrupt, self._awaits_interrupt = reports_on_interrupt and path is None, False
        self.has_good_file = False
        self.failures: list[str] = []

    def hold_signals(self) -> None:
        """Keep signals waiting until `catching_signals`, so that one that comes while MPI starts is not fatal."""
        if self.path is not None:
            hold(STOP_SIGNALS)

    def catching_signals(self) -> AbstractContextManager[None]:
        """Without a checkpoint to write, signals keep their usual meaning."""
        return noting((*STOP_SIGNALS, signal.SIGCONT) if self.path is not None else (), self._signals)

    def catching_interrupts(self, comm: Any) -> AbstractContextManager[None]:
        """For a refinement, which has a best price to report."""
        self._awaits_interrupt = self._reports_on_interrupt
        return noting(interrupt_signals(comm.size) if self._awaits_interrupt else (), self._signals)

    def request(self, keeps_time: bool) -> int:
        """Not 0 if this rank has a reason for `consider` to act."""
        if self._is_called_off and self._is_called_off():
            return _CALLED_OFF
        if self.path is None:
            return _INTERRUPT if self._awaits_interrupt and self._signals else _GO_ON
        # On a second Ctrl-C or SIGTERM, mpirun exits without a signal to its ranks. They die a second later.
        has_lost_launcher = self._launcher not in (None, os.getppid())
        if has_lost_launcher or any(number in STOP_SIGNALS for number in self._signals):
            return _SIGNAL
        now = time.monotonic()
        if keeps_time and now - self._started + self._write_seconds >= self._wall_limit:
            return _WALL_LIMIT
        # Launchers send SIGCONT ahead of SIGTERM, so a save that starts now has longer to finish.
        if signal.SIGCONT in self._signals:
            return _WRITE
        return _WRITE if keeps_time and now - self._written >= self._every else _GO_ON

    def consider(self, comm: Any, write: Callable[[], None]) -> None:
        """Write if it is time, and raise Stopped or Interrupted if the run must end. Collective."""
        if self.path is None and not (self._awaits_interrupt or self._is_called_off):
            return
        verdict = comm.allreduce(self.request(keeps_time=comm.rank == 0), max)
        if verdict >= _CALLED_OFF:
            raise Interrupted if verdict == _INTERRUPT else Stopped("the run was called off.")
        if verdict == _GO_ON:
            return
        self._signals[:] = [number for number in self._signals if number != signal.SIGCONT]
        failure = self.write(write)
        if verdict == _WRITE:
            return
        reason = "on a signal" if verdict == _SIGNAL else "at the wall limit"
        if failure and not self.has_good_file:
            raise WriteError(f"stopped {reason}, with no checkpoint: {failure}")
        kept = f" The newest state is lost ({failure}), but the last good checkpoint stands." if failure else ""
        raise Stopped(f"stopped {reason}.{kept}")

    def write(self, write: Callable[[], None]) -> str | None:
        """A failure is returned, not raised: a full disk is no reason to lose the price."""
        started = time.monotonic()
        try:
            write()
        except WriteError as failure:
            self.failures.append(str(failure))
            return str(failure)
        finally:
            self._written = time.monotonic()
        self._write_seconds, self.has_good_file = self._written - started, True
        return None


@contextmanager
def adding_to_stop(news: Callable[[], str | None]) -> Iterator[None]:
    """A run that stops within this block says this too."""
    try:
        yield
    except Stopped as stop:
        text = news()
        raise (Stopped(f"{stop} {text[0].upper()}{text[1:]}") if text else stop) from None
