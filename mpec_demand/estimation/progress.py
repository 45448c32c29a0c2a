"""The record of iterations, the limit on them, and a live line on a terminal."""

import sys
import time

import numpy as np
import pandas as pd

from ..inputs.schema import Solver

HISTORY = {"step": int, "seconds": float, "objective": float, "violation": float}
"""What is kept of each iteration. The violation is the largest residual of the constraints."""


class Progress:
    def __init__(self, settings: Solver, live: bool | None = False) -> None:
        """With `live` None, the line shows only on a terminal."""
        self.settings, self.began = settings, time.perf_counter()
        self.live = bool(sys.stderr and sys.stderr.isatty()) if live is None else live
        self.history: list[tuple[int, float, float, float]] = []
        self.inner_iterations = self.step = self._in_step = self._width = 0
        self._shown = -1.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def limit(self) -> str | None:
        """The limit that has been reached, if any."""
        if self._in_step >= self.settings.max_iterations:
            return f"solver.max_iterations = {self.settings.max_iterations} was reached"
        if self.settings.max_seconds is not None and self.seconds >= self.settings.max_seconds:
            return f"solver.max_seconds = {self.settings.max_seconds:g} was reached"
        return None

    def next_step(self) -> None:
        self.step, self._in_step = self.step + 1, 0

    def record(self, objective: float, violation: float) -> None:
        self._in_step += 1
        self.history.append((self.step, self.seconds, objective, violation))
        if self.seconds - self._shown > 0.1:
            self._shown = self.seconds
            self.show(
                f"GMM step {self.step}  iteration {self._in_step}  objective {objective:.8g}  "
                f"violation {violation:.1e}  {self.seconds:.1f} s"
            )

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(np.array(self.history, dtype=list(HISTORY.items())))

    def show(self, text: str) -> None:
        if self.live:
            print(f"\r{text:<{self._width}}", end="" if text else "\r", file=sys.stderr, flush=True)
            self._width = len(text)
