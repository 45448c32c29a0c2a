"""Many small tasks, shared among processes once that is seen to be worth their start."""

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import cloudpickle

from .dask_jobs import anywhere, cluster_threads

Answer = TypeVar("Answer")

TRIAL, WORTH_SHARING = 0.5, 8.0
"""The seconds for which tasks are timed here, and the least that the rest must be expected to take."""


def shared_out(task: Callable[[Any], Answer], items: Sequence[Any], cores: int, scheduler: str | None) -> list[Answer]:
    """The task's answer for each item, in order. The task may be a closure."""
    began, done = time.perf_counter(), list[Answer]()
    while scheduler is None and len(done) < len(items):
        spent, left = time.perf_counter() - began, len(items) - len(done)
        if cores > 1 and done and spent > TRIAL and spent / len(done) * left > WORTH_SHARING:
            break
        done.append(task(items[len(done)]))
    rest = items[len(done) :]
    if not rest:
        return done
    count, packed = min(len(rest), cores if scheduler is None else cluster_threads(scheduler)), cloudpickle.dumps(task)
    found: list[Any] = [None] * len(rest)
    for first, answers in anywhere(_run, [(packed, rest[first::count]) for first in range(count)], scheduler):
        if isinstance(answers, Exception):
            raise answers
        found[first::count] = answers
    return done + found


def _run(packed: bytes, items: Sequence[Any]) -> list[Any]:
    return list(map(cloudpickle.loads(packed), items))
