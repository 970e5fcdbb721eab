"""A progress bar that only long runs show."""

import threading
from typing import Any

_DELAY = 2.0  # seconds


class Progress:
    """Its clock starts at the first finished work, so that compiling alone shows no bar."""

    def __init__(self, total: int, unit: str, shown: bool) -> None:
        self._total, self._unit, self._shown = total, unit, shown
        self._bar: Any = None
        self._lock = threading.Lock()

    def add(self, count: int) -> None:
        """May be called from any thread."""
        if not self._shown:
            return
        with self._lock:
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    total=self._total, unit=f" {self._unit}", delay=_DELAY, smoothing=0, leave=False
                )
            self._bar.update(count)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
