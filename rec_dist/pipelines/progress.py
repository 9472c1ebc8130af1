"""A bar with the time left, and notes beside it, on standard error."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any, Self

_LOG_SECONDS = 30.0

_log = logging.getLogger("rec_dist")


class _AsNotes(logging.Handler):
    def __init__(self, note: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._note = note

    def emit(self, record: logging.LogRecord) -> None:
        self._note(record.getMessage())


class Progress:
    """Counts in items, of which a tile is a fraction. Off a terminal, as in a job's log, it prints lines."""

    def __init__(self, shown: bool, verb: str, total: int | None = None, unit: str = "items") -> None:
        self.shown = shown
        self._verb, self._total, self._unit = verb, total, unit
        self._done = self._skipped = 0.0
        self._started = self._logged = time.monotonic()
        self._bar: Any = None
        self._warnings = _AsNotes(self.note)

    def __enter__(self) -> Self:
        if self.shown and not _log.hasHandlers():  # Python's own last resort would write through the bar.
            _log.addHandler(self._warnings)
        return self

    def __exit__(self, *exception: object) -> None:
        _log.removeHandler(self._warnings)
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: float, skipped: bool = False) -> None:
        """What was ``skipped`` took no time, so it says nothing about the time left."""
        self._done += amount
        self._skipped += amount * skipped
        now = time.monotonic()
        if not self.shown or now < self._started + 1:
            return
        if sys.stderr.isatty():
            if self._bar is None:
                from tqdm import tqdm

                layout = "{percentage:3.0f}%|{bar:20}| {desc}" if self._total else "{desc}"
                self._bar = tqdm(total=self._total, bar_format=layout, leave=False, file=sys.stderr)
            self._bar.set_description_str(self._line(now), refresh=False)
            self._bar.update(min(self._done, self._total or self._done) - self._bar.n)
        elif now > self._logged + _LOG_SECONDS:
            self._logged = now
            self.note(self._line(now))

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        elif self.shown:
            print(text, file=sys.stderr, flush=True)

    def _line(self, now: float) -> str:
        elapsed, worked = now - self._started, self._done - self._skipped
        count = f"{int(self._done + 1e-6):,}" + (f" of {self._total:,}" if self._total else "")
        line = f"{self._verb}: {count} {self._unit} in {duration(elapsed)}"
        if self._total and worked > 0:
            line += f", about {duration(max(self._total - self._done, 0) * elapsed / worked)} left"
        return line


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"
