"""A one-line progress report on standard error."""

import sys
import time


class Progress:
    """Rewrites one line on a terminal or in a notebook, and prints now and then to a log."""

    def __init__(self, label: str, enabled: bool) -> None:
        self._label, self._enabled = label, enabled
        self._rewrites = enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._began = self._shown = time.monotonic()
        self._width = 0

    def update(self, fraction: float, detail: str = "") -> None:
        """Report, unless the last report is too recent."""
        if self._enabled and time.monotonic() - self._shown > (0.5 if self._rewrites else 5):
            self._show(f"{fraction:4.0%} {detail}", "" if self._rewrites else "\n")

    def finish(self, detail: str) -> None:
        """Report for the last time."""
        if self._enabled:
            self._show(f"done, {detail}", "\n")

    def _show(self, text: str, end: str) -> None:
        self._shown = time.monotonic()
        line = f"{self._label}: {text} ({self._shown - self._began:.0f} s)".ljust(self._width)
        self._width = len(line) if self._rewrites else 0
        print("\r" * self._rewrites + line, end=end, file=sys.stderr, flush=True)
