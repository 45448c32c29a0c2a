"""Running functions in other processes, which may crash or hang without harming this one.

The standard pools import the user's script again in each child, cannot be started from a Dask worker, and fail as a
whole when one child dies. A plain subprocess has none of these faults. It ends when its parent does.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any, Self

import psutil

from ..errors import InputError
from ..kernels.markets import usable_cores

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerError(RuntimeError):
    """A call did not return. `kind` is "failed", "crashed" or "timeout"."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(kind, message)
        self.kind, self.message = kind, message

    def __str__(self) -> str:
        return self.message


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With any processes that it started, which would otherwise hold its pipes open."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()


class Worker:
    """One process, started when first needed and again after it dies. It uses at most `threads` threads."""

    def __init__(self, threads: int | None = None) -> None:
        self.settings = {} if threads is None else dict.fromkeys(_THREAD_SETTINGS, str(threads))
        self.process: subprocess.Popen[bytes] | None = None
        self.closed = False

    def call(self, function: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Any:
        """The function must be importable. An `InputError` is raised again here; anything else is a `WorkerError`."""
        if self.closed:
            raise WorkerError("crashed", "The worker was stopped.")
        if self.process is None or self.process.poll() is not None:
            self._start()
        process, late = self.process, threading.Event()
        assert process is not None and process.stdin is not None and process.stdout is not None

        def give_up() -> None:
            late.set()
            _kill(process)

        timer = threading.Timer(timeout or threading.TIMEOUT_MAX / 2, give_up)
        timer.daemon = True
        try:
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
            pickle.load(process.stdout)  # The process has started and has the call, so the clock can start.
            timer.start()
            kind, answer = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            process.kill()
            code = process.wait()
            if late.is_set():
                raise WorkerError("timeout", f"It was stopped at its limit of {timeout:g} seconds.") from None
            raise WorkerError(
                "crashed", f"Its process died with status {code}; it may have run out of memory."
            ) from None
        finally:
            timer.cancel()
        if kind == "done":
            return answer
        raise InputError(answer) if kind == "input" else WorkerError("failed", answer)

    def _start(self) -> None:
        self._stop()
        # The child finds modules where this process does, and nowhere else.
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        environment = {**os.environ, **self.settings, "PYTHONPATH": path}
        # In a session of its own it does not see Ctrl-C, which is this process's to handle.
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
        )

    def _stop(self) -> None:
        if self.process is not None:
            _kill(self.process)
            with suppress(OSError):
                self.process.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closed = True
        self._stop()


def in_parallel(
    function: Callable[..., Any],
    calls: Sequence[tuple[Any, ...]],
    workers: int | None,
    timeouts: Sequence[float | None] = (),
) -> Generator[tuple[int, Any], None, None]:
    """Each call's position and its answer or its error, as they finish. Each worker has one thread."""
    pool = [Worker(threads=1) for _ in range(max(1, min(workers or usable_cores(), len(calls))))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in pool:
        idle.put(worker)

    def run(position: int) -> tuple[int, Any]:
        worker = idle.get()
        try:
            return position, worker.call(function, *calls[position], timeout=timeouts[position] if timeouts else None)
        except (InputError, WorkerError) as error:
            return position, error
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(len(pool))
    try:
        for future in as_completed([threads.submit(run, position) for position in range(len(calls))]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in pool:
            worker.__exit__()


def serve() -> None:
    """The child's side. The pipes carry calls and answers, so anything printed goes to standard error."""
    given, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(given))
        except EOFError:
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)

    def send(answer: Any) -> None:
        answers.write(pickle.dumps(answer))
        answers.flush()

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, arguments = calls.get()
        send(None)
        try:
            send(("done", function(*arguments)))
        except InputError as error:
            send(("input", str(error)))
        except Exception:
            send(("failed", traceback.format_exc()))
