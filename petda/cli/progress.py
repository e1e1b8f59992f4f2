"""The progress display."""

import shutil
import sys
import time


class Progress:
    """One line that is rewritten in a terminal. In a log, a new line every few seconds."""

    def __init__(self, speaks: bool) -> None:
        self._speaks = speaks
        self._terminal = sys.stderr.isatty()
        self._interval = 0.1 if self._terminal else 5.0
        self._shown = time.monotonic()

    def show(self, text: str) -> None:
        """Show a line of status; an empty one clears the display."""
        if not self._speaks or (text and time.monotonic() - self._shown < self._interval):
            return
        self._shown = time.monotonic()
        if self._terminal:
            # The cursor goes back to the start, so that other output simply overwrites the line.
            print(f"\x1b[K{text[: shutil.get_terminal_size().columns - 1]}", end="\r", file=sys.stderr, flush=True)
        elif text:
            print(text, file=sys.stderr, flush=True)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self.show("")
