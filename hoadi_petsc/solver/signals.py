"""Noting signals, so that work can stop at a point of its own choosing."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# What batch schedulers send before they kill a job, and Ctrl-C.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


@contextmanager
def noting(numbers: Sequence[int], received: list[int]) -> Iterator[None]:
    """Append these signals to `received`, those held back so far too. Only the main thread can."""
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    before = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
