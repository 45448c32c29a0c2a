"""Running functions in other processes, which may crash or hang without harming this one.

A pool fails as a whole when one child dies, and cannot stop a single call. So each worker here is one process.
"""

import math
import pickle
import queue
import threading
import time
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, Self

from ..cores import usable_cores
from ..errors import InputError
from .processes import Child

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
ON_ONE_CORE = threading.Event()
"""Set in a worker that has one thread. Its siblings have the other cores, so it should start no workers itself."""


class WorkerError(RuntimeError):
    """A call did not return. `kind` is "failed", "crashed" or "timeout"."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(kind, message)
        self.kind, self.message = kind, message

    def __str__(self) -> str:
        return self.message


class Worker:
    """One process, started when first needed and again after it dies. It uses at most `threads` threads."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads, self.closed = threads, False
        self._child: Child | None = None
        self._changing = threading.Lock()

    def call(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        timeout: float | None = None,
        wanted: Callable[[], bool] = lambda: True,
    ) -> Any:
        """The function must be importable. An `InputError` is raised again here; anything else is a `WorkerError`.

        The call is stopped after `timeout` seconds, not counting start-up, or as soon as it is no longer `wanted`.
        """
        pipe = self._running().pipe

        def receive(seconds: float) -> Any:
            deadline = time.monotonic() + seconds
            while not pipe.poll(max(0, min(0.2, deadline - time.monotonic()))):
                if time.monotonic() >= deadline:
                    raise WorkerError("timeout", f"It was stopped at its limit of {seconds:g} seconds.")
                if not wanted():
                    raise WorkerError("crashed", "It was cancelled.")
            return pipe.recv()

        try:
            pipe.send((function, arguments))
            kind, answer = receive(math.inf)
            if kind == "started":
                kind, answer = receive(timeout or math.inf)
        except (EOFError, OSError):
            message = f"Its process died with status {self._stop()}; it may have run out of memory."
            raise WorkerError("crashed", message) from None
        except BaseException:
            self._stop()
            raise
        if kind == "done":
            return answer
        raise InputError(answer) if kind == "input" else WorkerError("failed", answer)

    def _running(self) -> Child:
        with self._changing:
            if self.closed:
                raise WorkerError("crashed", "The worker was stopped.")
            if self._child is None or not self._child.is_alive():
                variables = {} if self.threads is None else dict.fromkeys(_THREAD_SETTINGS, str(self.threads))
                self._child = Child(_serve, (self.threads,), variables)
            return self._child

    def _stop(self) -> int | None:
        with self._changing:
            child, self._child = self._child, None
            return None if child is None else child.end()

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


def _serve(pipe: Any, threads: int | None) -> None:
    if threads == 1:
        ON_ONE_CORE.set()
    while True:
        call = pipe.recv_bytes()
        try:
            function, arguments = pickle.loads(call)  # This imports what the call needs, before its clock starts.
            pipe.send(("started", None))
            pipe.send(("done", function(*arguments)))
        except InputError as error:
            pipe.send(("input", str(error)))
        except Exception:
            pipe.send(("failed", traceback.format_exc()))
