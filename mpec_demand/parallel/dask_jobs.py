"""Jobs on a Dask cluster. Its machines must see the data and the output folder at the same paths."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..errors import InputError
from .worker import Worker, WorkerError, in_parallel

_LOCAL = threading.local()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler address needs Dask, the 'dask' extra. Run: pip install 'dask[distributed]'"
        ) from None
    if not isinstance(address, str):
        raise InputError("A scheduler is given by its address, such as cluster.scheduler_address or tcp://host:8786.")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address that it printed."
        ) from None
    with client:
        yield client


def cluster_threads(address: str) -> int:
    with connected(address) as client:
        return max(1, sum(client.nthreads().values()))


def anywhere(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], scheduler: str | None
) -> Generator[tuple[int, Any], None, None]:
    """On the cluster or, without one, in a process for each call."""
    if scheduler is None:
        return in_parallel(function, calls, len(calls))
    return on_cluster(scheduler, function, calls, [None] * len(calls))


def on_cluster(
    address: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], timeouts: Sequence[float | None]
) -> Generator[tuple[int, Any], None, None]:
    """As `in_parallel`. If a Dask worker dies, Dask gives its calls to another."""
    with connected(address) as client:
        import distributed

        futures = {
            client.submit(_isolated, function, Sealed(call), timeout, pure=False): position
            for position, (call, timeout) in enumerate(zip(calls, timeouts, strict=True))
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # Dask has errors of its own for lost workers and a lost scheduler.
                yield futures[future], WorkerError("crashed", f"Dask lost the job: {error!r}")


class Sealed:
    """Keeps Dask from looking inside the arguments for tasks of its own."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _isolated(function: Callable[..., Any], call: Sealed, timeout: float | None) -> Any:
    """Each Dask thread keeps a process of its own, so that a job's crash or time limit spares the worker.

    Dask cannot stop a running task. When its client cancels it or is gone, Dask only marks it, so the mark is watched.
    """
    from distributed import get_worker

    host = get_worker()
    task = host.state.tasks.get(host.get_current_task())

    def wanted() -> bool:
        return task is not None and task.state not in ("cancelled", "released", "forgotten")

    if not hasattr(_LOCAL, "worker"):
        _LOCAL.worker = Worker(threads=1)
    try:
        return _LOCAL.worker.call(function, *call.arguments, timeout=timeout, wanted=wanted)
    except (InputError, WorkerError) as error:
        return error
