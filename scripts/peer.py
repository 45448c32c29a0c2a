"""Running PyBLP on a case, with its default settings or tuned ones, and timing it."""

import time
import warnings
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pyblp
from cases import Case

from mpec_demand.parallel.worker import Worker, WorkerError

PATIENCE = 120
"""Seconds after which a further setting is stopped in any case."""


@dataclass(frozen=True)
class PeerRun:
    seconds: float
    objective: float
    estimates: np.ndarray
    errors: np.ndarray
    settings: str


def run(case: Case, optimiser: str, parallel: bool) -> PeerRun:
    """Any optimiser but "default" runs to 1e-4, with an inner tolerance of 1e-12 and no Hessian at the end."""
    warnings.simplefilter("ignore")
    options = {}
    if optimiser != "default":
        options = {
            "optimization": pyblp.Optimization(optimiser.lower(), {"gtol": 1e-4}),
            "iteration": pyblp.Iteration("squarem", {"atol": 1e-12}),
            "check_optimality": "gradient",
        }
    began = time.perf_counter()
    with pyblp.parallel(2) if parallel else nullcontext():
        results = case.run_peer(**options)
    name = f"{optimiser}, {'parallel' if parallel else 'serial'}"
    return PeerRun(time.perf_counter() - began, results.objective.item(), *case.peer_parameters(results), name)


def fastest(
    case: Case, settings: list[tuple[str, bool | None]], limit: float | None = None, objective: float = np.inf
) -> PeerRun:
    """The best of some (optimiser, parallel) settings. Each has a fresh process, and is stopped once it cannot win.

    A `parallel` of None is whichever has won so far. `limit` is the first setting's, in seconds. A setting counts
    only if it gets down to `objective`. If none does, the time is a lower bound and the objective is NaN.
    """
    best = None
    large = len(case.products) > 400 * case.products["market_ids"].nunique()
    for optimiser, wanted in settings:
        parallel = (best is not None and "parallel" in best.settings) if wanted is None else wanted
        # PyBLP is faster on one BLAS thread, except when large markets run one after another.
        with Worker(threads=2 if large and not parallel else 1) as worker:
            try:
                found = worker.call(run, case, optimiser, parallel, timeout=limit)
            except WorkerError as error:
                print(f"PyBLP on {case.name}, {optimiser}, {parallel=}: {error}", flush=True)
                limit = min(limit or PATIENCE, PATIENCE)
                continue
        print(f"PyBLP on {case.name}, {found.settings}: {found.seconds:.1f} s, {found.objective:.7g}", flush=True)
        if found.objective > objective * (1 + 1e-6):
            continue
        best = found if best is None or found.seconds < best.seconds else best
        limit = min(best.seconds, PATIENCE)
    return best or PeerRun(PATIENCE, np.nan, np.empty(0), np.empty(0), "none finished")
