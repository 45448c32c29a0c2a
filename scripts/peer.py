"""Running PyBLP on a case, with its default settings or tuned ones, and timing it."""

import time
import warnings
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pyblp
from cases import Case

from mpec_demand.tasks.worker import Worker, WorkerError

PATIENCE = 120
"""Seconds after which a further setting is stopped in any case."""


@dataclass(frozen=True)
class PeerRun:
    seconds: float
    objective: float
    estimates: np.ndarray
    errors: np.ndarray
    settings: str


def run(case: Case, tuned: bool, parallel: bool) -> PeerRun:
    """Tuned is BFGS to 1e-4, an inner tolerance of 1e-12, and no Hessian by differences at the end."""
    warnings.simplefilter("ignore")
    options = {
        "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4}),
        "iteration": pyblp.Iteration("squarem", {"atol": 1e-12}),
        "check_optimality": "gradient",
    }
    began = time.perf_counter()
    with pyblp.parallel(2) if parallel else nullcontext():
        results = case.run_peer(**(options if tuned else {}))
    name = f"{'tuned' if tuned else 'default'}, {'parallel' if parallel else 'serial'}"
    return PeerRun(time.perf_counter() - began, results.objective.item(), *case.peer_parameters(results), name)


def fastest(case: Case, settings: list[tuple[bool, bool]]) -> PeerRun:
    """The best of some (tuned, parallel) settings. Each has a fresh process, and is stopped once it cannot win."""
    best = None
    large = len(case.products) > 400 * case.products["market_ids"].nunique()
    for tuned, parallel in settings:
        # PyBLP is faster on one BLAS thread, except when large markets run one after another.
        with Worker(threads=2 if large and not parallel else 1) as worker:
            try:
                found = worker.call(run, case, tuned, parallel, timeout=best and min(best.seconds, PATIENCE))
            except WorkerError as error:
                if error.kind != "timeout":
                    raise
                continue
        best = found if best is None or found.seconds < best.seconds else best
    return best
