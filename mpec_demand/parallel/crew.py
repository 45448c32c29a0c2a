"""Objects that stay on Dask workers, and are made again elsewhere when a worker is lost.

Dask recomputes a lost task from its inputs, but it cannot do that for an object that changes. So the calls that set an
object up are kept here and replayed, and every other call must be answerable by an object that has just been set up.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .dask_jobs import Sealed
from .worker import WorkerError

PATIENCE = 120.0
"""The seconds to wait when the cluster has no worker."""
MOST_LOSSES = 4
"""In one call."""

Call = tuple[str, tuple[Any, ...]]


class _Shelf:
    """If Dask spills it to disk or moves it, it arrives empty, and counts as lost."""

    held: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Shelf, ()


class _Lost:
    pass


def _serve(shelf: _Shelf, request: Sealed) -> Any:
    make, replayed, (method, arguments) = request.arguments
    try:
        if make is not None:
            from distributed import get_worker

            shelf.held = make(get_worker().state.nthreads)
            for earlier, given in replayed:
                getattr(shelf.held, earlier)(*given)
        return _Lost() if shelf.held is None else getattr(shelf.held, method)(*arguments)
    except InputError as error:
        return error


@dataclass
class _Member:
    address: str
    shelf: Any = None
    log: list[Call] = field(default_factory=list)


def live_workers(client: Any) -> dict[str, int]:
    """Each one's address and threads."""
    deadline = time.monotonic() + PATIENCE
    while not (found := client.nthreads()):
        if time.monotonic() > deadline:
            raise WorkerError("crashed", f"The Dask cluster has had no worker for {PATIENCE:g} seconds. Start some.")
        time.sleep(0.2)
    return dict(sorted(found.items()))


class Crew:
    """One object for each address. `make` takes a worker's number of threads."""

    def __init__(self, client: Any, addresses: Sequence[str], make: Callable[[int], Any]) -> None:
        self.client, self.make, self.members = client, make, [_Member(address) for address in addresses]

    def __len__(self) -> int:
        return len(self.members)

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        return self.each(method, [arguments] * len(self))

    def each(self, method: str, arguments: Sequence[tuple[Any, ...]], setting_up: bool = False) -> list[Any]:
        """Call a method of every object, each with its own arguments."""
        pairs = [(member, (method, own)) for member, own in zip(self.members, arguments, strict=True)]
        futures = [self._send(*pair) for pair in pairs]
        answers = [self._receive(*pair, future) for pair, future in zip(pairs, futures, strict=True)]
        for member, call in pairs if setting_up else ():
            member.log.append(call)
        return answers

    def _send(self, member: _Member, call: Call) -> Any:
        where, start = {"workers": [member.address], "pure": False}, tuple[Any, list[Call]]((None, []))
        if member.shelf is None:
            member.shelf, start = self.client.submit(_Shelf, **where), (self.make, member.log)
        return self.client.submit(_serve, member.shelf, Sealed((*start, call)), **where)

    def _receive(self, member: _Member, call: Call, future: Any) -> Any:
        for _ in range(MOST_LOSSES):
            if isinstance(answer := self._await(member, future), InputError):
                raise answer
            if not isinstance(answer, _Lost):
                return answer
            future.cancel()
            load = Counter(other.address for other in self.members if other is not member)
            member.address, member.shelf = min(live_workers(self.client), key=load.__getitem__), None
            future = self._send(member, call)
        raise WorkerError(
            "crashed",
            f"Dask workers lost the same markets {MOST_LOSSES} times running, most likely for want of memory. Use more "
            "workers, or give each more memory.",
        )

    def _await(self, member: _Member, future: Any) -> Any:
        """A task that is pinned to a dead worker waits for ever, so the workers are counted meanwhile."""
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=0.5)
            except TimeoutError:
                if member.address not in self.client.nthreads():
                    return _Lost()
            except (KilledWorker, CancelledError):
                if self.client.status != "running":
                    raise WorkerError("crashed", "The Dask scheduler was lost. Start it, and estimate again.") from None
                return _Lost()
