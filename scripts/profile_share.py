"""Where an estimate's time goes, on one thread."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from cases import Case
from common import Table

from mpec_demand import estimate
from mpec_demand.kernels import markets
from mpec_demand.nlp import casadi_ipopt, guard

CLOCKS = {"kernels": (markets.Markets, "each"), "solver": (casadi_ipopt, "_run"), "callbacks": (guard.Guard, "run")}


def kernel_shares(cases: list[Case]) -> Table:
    rows = []
    for case in cases:
        totals: Counter[str] = Counter()

        def watched(function: Callable[..., Any], key: str, totals: Any = totals) -> Any:
            def wrapper(*arguments: Any) -> Any:
                began = time.perf_counter()
                answer = function(*arguments)
                totals[key] += time.perf_counter() - began
                return answer

            return wrapper

        with ExitStack() as stack:
            for key, (owner, name) in CLOCKS.items():
                stack.enter_context(patch.object(owner, name, watched(getattr(owner, name), key)))
            seconds = estimate(case.model.override({"solver.threads": 1}), case.products, case.agents).seconds
        kernels, ipopt = totals["kernels"] / seconds, (totals["solver"] - totals["callbacks"]) / seconds
        rows.append([case.name, f"{seconds:.2f}", *(f"{part:.0%}" for part in (kernels, ipopt, 1 - kernels - ipopt))])
    return ["problem", "seconds", "kernels", "IPOPT", "other Python"], rows
