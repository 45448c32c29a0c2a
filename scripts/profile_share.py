"""Where an estimate's time goes on one thread, and how near the kernels come to the machine's matrix-multiply rate."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from cases import Case

from mpec_demand import estimate
from mpec_demand.kernels import directions, markets, shares
from mpec_demand.kernels import solves as linear
from mpec_demand.nlp import casadi_ipopt, guard


def multiply_rate() -> float:
    """Floating-point operations a second."""
    square, best = np.random.default_rng(0).random((1000, 1000)), np.inf
    with markets.single_threaded():
        for _ in range(5):
            began = time.perf_counter()
            square @ (square + 1)
            best = min(best, time.perf_counter() - began)
    return 2e9 / best


def _factoring(_self: Any, _diagonal: Any, left: Any, _weights: Any, right: Any) -> float:
    order = min(left.shape[1:])
    return left.size * order * (1 if left is right else 2) + len(left) * order**3 * 2 / 3


def _along(self: Any, m: Any, *_: Any) -> float:
    return 2.0 * m.size * (self.rows.shape[-1] + self.features.shape[-1])


def _paired(self: Any, m: Any, *_: Any) -> float:
    return 1.0 * m.size * self.features.shape[-1] * (self.features.shape[-1] + 1) + _along(self, m)


OPERATIONS = [  # The matrix products and factorisations that dominate, with their operation counts.
    (linear.DiagonalLessLowRank, "__init__", _factoring),
    (shares.Shares, "__init__", lambda _self, batch, tastes, _delta: 2.0 * batch.rows.size * tastes[0].size),
    (shares.Shares, "linearise", lambda self, _tastes, count: 6.0 * self.probability.size * count),
    (directions.Directions, "over_consumers", _along),
    (directions.Directions, "over_products", _along),
    (directions.Directions, "pair", _paired),
]
CLOCKS = {"kernels": (markets.Markets, "each"), "solver": (casadi_ipopt, "_run"), "callbacks": (guard.Guard, "run")}


def kernel_shares(cases: list[Case]) -> tuple[list[str], list[list[Any]]]:
    rate, rows = multiply_rate(), []
    for case in cases:
        totals: Counter[str] = Counter()

        def watched(function: Callable[..., Any], key: str, count: Any = None, totals: Any = totals) -> Any:
            def wrapper(*arguments: Any) -> Any:
                began = time.perf_counter()
                answer = function(*arguments)
                totals[key] += time.perf_counter() - began if count is None else count(*arguments)
                return answer

            return wrapper

        with ExitStack() as stack:
            for key, (owner, name) in CLOCKS.items():
                stack.enter_context(patch.object(owner, name, watched(getattr(owner, name), key)))
            for owner, name, count in OPERATIONS:
                stack.enter_context(patch.object(owner, name, watched(getattr(owner, name), "operations", count)))
            seconds = estimate(case.model.override({"solver.threads": 1}), case.products, case.agents).seconds
        kernels, ipopt = totals["kernels"] / seconds, (totals["solver"] - totals["callbacks"]) / seconds
        speed = totals["operations"] / totals["kernels"] / rate
        rows.append(
            [case.name, f"{seconds:.2f}", *(f"{part:.0%}" for part in (kernels, ipopt, 1 - kernels - ipopt, speed))]
        )
    return [
        "problem",
        "seconds",
        "kernels",
        "IPOPT",
        "other Python",
        f"kernels' share of {rate / 1e9:.0f} GFLOP/s",
    ], rows
