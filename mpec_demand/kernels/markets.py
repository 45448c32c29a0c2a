"""`Markets`: a problem's batches and the threads that work through them."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..arrays import Array
from ..problem.problem import Problem
from .batches import Batch, assemble, make_batches
from .inversion import invert
from .logit import LogitKernel

Answer = TypeVar("Answer")

THREADED_CELLS = 150_000
"""Smaller problems spend more on handing work to threads than they gain."""


@dataclass(frozen=True)
class Point:
    """Values for all parameters, and for the markets' variables: δ and, with supply, η, as N × blocks."""

    theta: Array
    variables: Array

    @property
    def delta(self) -> Array:
        return self.variables[:, :1]

    @property
    def markup(self) -> Array | None:
        return self.variables[:, 1:2] if self.variables.shape[1] > 1 else None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. Its own threads spin after each call, and so steal the cores from the batches."""
    return blas().limit(limits=1, user_api="blas")


class Markets:
    """Use it in a `with` block. Batches share the cores or, if there is only one batch, BLAS does."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        cells = int(problem.markets.sizes @ problem.agents.markets.sizes)
        self.threads = problem.spec.solver.threads or (min(usable_cores(), 8) if cells > THREADED_CELLS else 1)
        self.batches = make_batches(problem, self.threads)
        self._pool: ThreadPoolExecutor | None = None
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        shared = len(self.batches) > 1
        self._exit.enter_context(blas().limit(limits=1 if shared else self.threads, user_api="blas"))
        if self.threads > 1:
            self._pool = ThreadPoolExecutor(self.threads)
            self._exit.callback(self._pool.shutdown, wait=False, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool = None
        self._exit.close()

    def each(self, task: Callable[[Any], Answer], items: Iterable[Any]) -> list[Answer]:
        """Run a task on each item. Overflow gives inf or NaN quietly, and callers test for those."""

        def quietly(item: Any) -> Answer:
            with np.errstate(all="ignore"):
                return task(item)

        items = list(items)
        return list(self._pool.map(quietly, items) if self._pool and len(items) > 1 else map(quietly, items))

    def kernel(self, batch: Batch, theta: Array) -> LogitKernel:
        return LogitKernel(batch, theta)

    def solve(self, theta: Array, guess: Array | None, tolerance: float) -> tuple[Point, Array]:
        """The point that satisfies the market equations at θ, and each row's remaining error in log share."""

        def task(batch: Batch) -> Array:
            kernel = self.kernel(batch, theta)
            delta, shares = invert(kernel, None if guess is None else batch.take(guess), tolerance)
            markups = [kernel.markups(shares)] if self.problem.structure.supply else []
            return np.concatenate([shares.residual, delta, *markups], axis=-1)

        found = assemble(self.batches, self.each(task, self.batches))
        return Point(theta, found[:, 1:]), np.nan_to_num(np.abs(found[:, 0]), nan=np.inf, posinf=np.inf)

    def price_effects(self, point: Point) -> tuple[Array, Array | None, Array]:
        """Own-price elasticities, markups if firms are known, and each market's weight on upward-sloping demand."""
        problem, rising = self.problem, np.zeros(len(self.problem.markets))

        def task(batch: Batch) -> Array:
            kernel = self.kernel(batch, point.theta)
            shares = kernel.shares(batch.take(point.delta))
            slopes, rising[batch.markets] = kernel.own_slopes(shares)
            markups = [] if problem.firms is None else [kernel.markups(shares)]
            return np.concatenate([slopes * batch.products.price / shares.shares, *markups], axis=-1)

        found = assemble(self.batches, self.each(task, self.batches))
        return found[:, 0], None if problem.firms is None else found[:, 1], rising
