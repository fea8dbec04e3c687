"""Progress on standard error: a bar on a terminal, sparse plain lines in a log."""

import math
import shutil
import sys
import time
from typing import Any

_BAR_AFTER_SECONDS = 1.0
_FIRST_LINE_SECONDS = 5.0
_LONGEST_SILENCE_SECONDS = 300.0


class Progress:
    """Silent unless `shown`, and on work that ends quickly. Use it as a context manager."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._on_terminal = shown, shown and sys.stderr.isatty()
        self._born = math.inf  # until work begins, so that loading or compiling the kernels does not count
        self._next_line = _FIRST_LINE_SECONDS
        self._bar: Any = None
        self._reset("", 1.0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._close_bar()

    def begin(self, label: str, work: float) -> None:
        """A stretch of work of known size starts."""
        self._close_bar()
        self._reset(label, work)
        self._born = min(self._born, self._started)

    def _reset(self, label: str, work: float) -> None:
        self._label, self._work = label, max(work, 1.0)
        self._done = self._passed = self._filled = 0.0
        self._started = time.monotonic()

    def replan(self, label: str, work: float) -> None:
        """The stretch goes on, with about this much work to come."""
        if self._born == math.inf:
            self.begin(label, work)
            return
        self._label, self._work, self._passed = label, max(work, 1.0), 0.0
        self._filled = self._done / (self._done + self._work)

    def skip(self, work: float) -> None:
        """Work that an earlier run has done, and that says nothing of our speed."""
        self._passed += work

    def advance(self, work: float) -> None:
        self._done += work
        self._passed += work
        age = time.monotonic() - self._born
        if self._on_terminal and age > _BAR_AFTER_SECONDS:
            self._draw_bar()
        elif self._shown and not self._on_terminal and age > self._next_line and self._fraction() < 1:
            self._next_line = age + min(age, _LONGEST_SILENCE_SECONDS)
            self.say(f"{self._label}: {self._fraction():.0%}, {self._remaining()} left")

    def say(self, message: str) -> None:
        if self._shown:
            self._close_bar()
            print(f"hoadi: {message}", file=sys.stderr, flush=True)

    def _fraction(self) -> float:
        return self._filled + (1 - self._filled) * min(self._passed / self._work, 1.0)

    def _remaining(self) -> str:
        from tqdm import tqdm  # only long runs pay for the import

        if not self._done:
            return "unknown time"
        left = max(self._work - self._passed, 0.0)
        return tqdm.format_interval((time.monotonic() - self._started) * left / self._done)

    def _draw_bar(self) -> None:
        from tqdm import tqdm

        if self._bar is None:
            layout = "{desc} {percentage:3.0f}%|{bar}|{postfix}"
            # A terminal that reports no size would get no bar.
            columns, rows = shutil.get_terminal_size()
            size = {"ncols": (columns or 80) - 1, "nrows": rows or 24}
            self._bar = tqdm(total=1.0, desc=self._label, bar_format=layout, leave=False, miniters=0, **size)
        self._bar.set_description_str(self._label, refresh=False)
        self._bar.set_postfix_str(f"{self._remaining()} left", refresh=False)
        self._bar.n = self._fraction()
        self._bar.update(0)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
