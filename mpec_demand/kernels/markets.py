"""`Markets`: a problem's batches and the threads that work through them."""

import ctypes
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..arrays import Array, magnitude
from ..cores import thread_allowance
from ..problem.problem import Problem
from . import compiling
from .batches import BATCH_CELLS, Batch, assemble, make_batches
from .fused import FusedKernel
from .fused_nests import NestedKernel
from .general import GeneralKernel
from .integrals import integrals
from .inversion import Kernel, invert
from .logit import LogitKernel, is_plain_logit
from .paired import PairedKernel

Answer = TypeVar("Answer")

THREADED_CELLS = 150_000
"""Smaller problems spend more on handing work to threads than they gain."""
THREADED_BRIEF_CELLS = 1_000_000
"""The same, for a task that makes only a pass or two in the compiled loops."""


@dataclass(frozen=True)
class Point:
    """Values for all parameters, and for the markets' variables: δ and, with supply, η, as N × blocks."""

    theta: Array
    variables: Array
    integrals: Array | None = None
    """What the moments need from the markets besides, side by side."""

    @property
    def delta(self) -> Array:
        return self.variables[:, :1]

    @property
    def markup(self) -> Array | None:
        return self.variables[:, 1:2] if self.variables.shape[1] > 1 else None


def thread_count(problem: Problem) -> int:
    return problem.spec.solver.threads or (thread_allowance() if problem.cells > THREADED_CELLS else 1)


def batch_cells(problem: Problem) -> int:
    """Jets hold a tangent for each direction, so their batches are smaller."""
    tuned = is_plain_logit(problem) or (problem.components <= PairedKernel.SERVES and not problem.structure.supply)
    return BATCH_CELLS if tuned and not problem.has_integrals else BATCH_CELLS // 4


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def reuse_freed_blocks() -> None:
    """Otherwise glibc maps each large temporary array afresh, and page faults take a third of the time.

    These are the limits that it would reach by itself in time, though not in a Dask worker, which fixes them low.
    """
    trim_threshold, mmap_threshold = -1, -3
    with suppress(AttributeError, OSError, TypeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(mmap_threshold, 2**25)
        set_option(trim_threshold, 2**26)


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. Its own threads spin after each call, and so steal the cores from the batches."""
    return blas().limit(limits=1, user_api="blas")


class Markets:
    """Use it in a `with` block. Batches share the cores or, if there is only one batch, BLAS does."""

    def __init__(self, problem: Problem, focus: Array | None = None) -> None:
        """`focus` marks one firm's rows in each market, if only its conditions for characteristics are wanted."""
        self.threads, self.focus = thread_count(problem), focus
        self.use(problem)
        self._pool: ThreadPoolExecutor | None = None
        self._exit = ExitStack()

    def use(self, problem: Problem) -> None:
        """Work on this problem from now on."""
        self.problem = problem
        tuned = (each for each in (LogitKernel, PairedKernel) if problem.components <= each.SERVES)
        self.kernel: Callable[[Batch, Array], Kernel] = next(tuned, GeneralKernel)
        self._compiled = next((each for each in (FusedKernel, NestedKernel) if problem.components <= each.SERVES), None)
        self._compile_if_worthwhile()
        self.batches = make_batches(problem, self.threads, batch_cells(problem))

    def _compile_if_worthwhile(self) -> None:
        if self._compiled is not None and compiling.is_worthwhile(self.problem):
            self.kernel, self._compiled = self._compiled, None

    def __enter__(self) -> Self:
        reuse_freed_blocks()
        shared = len(self.batches) > 1
        self._exit.enter_context(blas().limit(limits=1 if shared else self.threads, user_api="blas"))
        if self.threads > 1:
            self._pool = ThreadPoolExecutor(self.threads)
            self._exit.callback(self._pool.shutdown, wait=False, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool = None
        self._exit.close()

    def each(self, task: Callable[[Any], Answer], items: Iterable[Any], brief: bool = False) -> list[Answer]:
        """Run a task on each item. Overflow gives inf or NaN quietly, and callers test for those."""

        def quietly(item: Any) -> Answer:
            with np.errstate(all="ignore"):
                return task(item)

        items, began = list(items), time.perf_counter()
        alone = len(items) < 2 or (brief and self.kernel is FusedKernel and self.problem.cells < THREADED_BRIEF_CELLS)
        found = list(map(quietly, items) if alone or self._pool is None else self._pool.map(quietly, items))
        if self._compiled is not None:
            compiling.spend(self.problem, time.perf_counter() - began)
            self._compile_if_worthwhile()
        return found

    def only(self, wanted: Array) -> list[Batch]:
        """The parts of the batches that have the markets under a mask."""
        return [batch.only(chosen) for batch in self.batches if (chosen := wanted[batch.markets]).any()]

    def by_row(self, task: Callable[[Batch], Array], brief: bool = False) -> Array:
        """Each batch's T × J × K answer, as N × K."""
        return assemble(self.batches, self.each(task, self.batches, brief))

    def solve(self, theta: Array, guess: Array | None, tolerance: float) -> tuple[Point, Array]:
        """The point that satisfies the market equations at θ, and each row's remaining error in log share."""
        structure = self.problem.structure

        def task(batch: Batch) -> Array:
            kernel: Any = self.kernel(batch, theta)
            delta, shares, _ = invert(kernel, None if guess is None else batch.take(guess), tolerance)
            variables = np.concatenate([delta, kernel.markups(shares)], axis=-1) if structure.supply else delta
            more = [each.value() for _, each in integrals(kernel, shares, variables)]
            return np.concatenate([shares.residual, variables, *more], axis=-1)

        found = self.by_row(task)
        blocks = 1 + structure.supply
        point = Point(theta, found[:, 1 : 1 + blocks], found[:, 1 + blocks :] if self.problem.has_integrals else None)
        return point, magnitude(found[:, 0])

    def price_effects(self, point: Point) -> tuple[Array, Array | None, Array]:
        """Own-price elasticities, markups if firms are known, and each market's weight on upward-sloping demand."""
        problem, rising = self.problem, np.zeros(len(self.problem.markets))

        def task(batch: Batch) -> Array:
            kernel: Any = self.kernel(batch, point.theta)
            shares = kernel.shares(batch.take(point.delta))
            slopes, rising[batch.markets] = kernel.own_slopes(shares)
            markups = [] if problem.firms is None else [kernel.markups(shares)]
            return np.concatenate([slopes * batch.products.price / shares.shares, *markups], axis=-1)

        found = self.by_row(task)
        return found[:, 0], None if problem.firms is None else found[:, 1], rising
