"""Carrying Ctrl-C and exceptions out of the callbacks that IPOPT makes."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

MUMPS = threading.RLock()
"""Held during a solve, because MUMPS is not thread-safe."""


class Guard:
    """Inside its `with` block, `run` holds back an exception, and the block raises it on the way out.

    Ctrl-C interrupts a running callback at once. While IPOPT itself runs it is only noted, because an exception
    there would surface as a solver failure, and the next callback stops the solver.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._inside = self._installed = False

    def __enter__(self) -> Self:
        on_main = threading.current_thread() is threading.main_thread()
        self._installed = on_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._installed:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.error is not None:
            raise self.error

    def run(self, callback: Callable[..., Any], *arguments: Any) -> bool:
        """Whether the callback ran to its end. After one failure none runs."""
        if self.error is None:
            try:
                self._inside = True
                callback(*arguments)
                self._inside = False
            except BaseException as error:
                self._inside = False
                self.error = error
        return self.error is None

    def _interrupt(self, _signal: int, _frame: FrameType | None) -> None:
        self.error = KeyboardInterrupt()
        if self._inside:
            self._inside = False
            raise self.error
