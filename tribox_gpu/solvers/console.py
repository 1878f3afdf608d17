"""The progress bar, and the handling of Ctrl-C."""

import signal
import sys
import threading
import time
from types import FrameType
from typing import Any, Self

_QUIET_SECONDS = 2.0  # a shorter run shows no bar unless one was asked for


class ProgressBar:
    """A tqdm bar. With `shown=None` it appears only after a while, and only in a terminal or a notebook."""

    def __init__(self, shown: bool | None, total: int, unit: str) -> None:
        is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._wanted = shown or (shown is None and is_interactive)
        self._show_at = time.perf_counter() + (0 if shown else _QUIET_SECONDS)
        self._total = total
        self._unit = unit
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: int, note: str = "") -> None:
        """Update the count, and the text beside it."""
        if self._bar is None and self._wanted and time.perf_counter() >= self._show_at:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=done, unit=self._unit, postfix=note, leave=False)
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)


class DeferredInterrupt:
    """Defers the first Ctrl-C until the solver's state is consistent. A second one interrupts at once."""

    pressed = False
    _installed = False

    def __enter__(self) -> Self:
        in_main = threading.current_thread() is threading.main_thread()
        if in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._on_signal)
            self._installed = True
        return self

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True

    def __exit__(self, *error: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)
