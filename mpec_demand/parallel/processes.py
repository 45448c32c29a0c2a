"""Starting and ending a loky process, which unlike multiprocessing's neither forks nor imports the user's script."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from typing import Any

import loky.backend.resource_tracker
import psutil

_STARTING = threading.Lock()


class Child:
    """A process that runs `serve(pipe, *arguments)`. It ends when this one does, even if this one is killed."""

    def __init__(self, serve: Callable[..., None], arguments: tuple[Any, ...], variables: Mapping[str, str]) -> None:
        context = loky.backend.get_context("loky")
        # The child finds modules where this process does, and nowhere else.
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONSAFEPATH": "1"}
        (self.pipe, theirs), (watched, self._lifeline) = context.Pipe(), context.Pipe(duplex=False)
        with theirs, watched, _STARTING, _fit_to_start():
            self._process = context.Process(
                target=_live, args=(watched, serve, theirs, *arguments), env={**variables, **path}, daemon=True
            )
            self._process.start()

    def is_alive(self) -> bool:
        return bool(self._process.is_alive())

    def end(self) -> int | None:
        """Kill it, with any processes that it started, and give its exit status."""
        if self.is_alive():
            with suppress(psutil.Error):
                process = psutil.Process(self._process.pid)
                for each in (*process.children(recursive=True), process):
                    with suppress(psutil.Error):
                        each.kill()
        self._process.join()
        return self._process.exitcode


@contextmanager
def _fit_to_start() -> Iterator[None]:
    with ExitStack() as restore:
        # A Dask worker is a daemon, which may have no children lest they outlive it. These cannot.
        this = multiprocessing.current_process()
        restore.callback(setattr, this, "daemon", this.daemon)
        this.daemon = False
        if os.name == "posix":
            # Ctrl-C is this process's to handle. The child inherits the mask, so it is deaf from its first moment.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            # Each tracker would start one more Python, for good, to clear up semaphores. Pipes need none.
            for module in (resource_tracker, loky.backend.resource_tracker):
                tracker = getattr(module, "_resource_tracker", None)
                if getattr(tracker, "_fd", 0) is None:
                    vars(tracker)["_fd"] = restore.enter_context(open(os.devnull, "wb")).fileno()
                    restore.callback(setattr, tracker, "_fd", None)
        yield


def _live(lifeline: Any, serve: Callable[..., None], *arguments: Any) -> None:
    """The child's side. Whatever it prints goes to standard error, and it may start processes as a script would."""

    def follow_parent() -> None:
        try:
            wait([lifeline])
        finally:
            os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(OSError):
        os.dup2(2, 1)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    multiprocessing.current_process().daemon = False
    multiprocessing.set_start_method(None, force=True)
    with suppress(EOFError, ConnectionError):
        serve(*arguments)
