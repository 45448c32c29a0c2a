"""What each form would cost: to choose one, and to refuse at once what cannot be done."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..kernels.batches import BATCH_CELLS
from ..kernels.choose import kernel_type
from ..kernels.logit import LogitKernel
from ..kernels.markets import thread_count
from ..memory import require_memory
from ..problem.problem import Problem

CHEAP_WORK = 1e5
"""The full form is chosen automatically while its Hessian costs less than this, about 2 ms."""
MOST_FULL_PRODUCTS = 1000
MOST_PYOMO_WORK = 1e6


def market_work(problem: Problem) -> Array:
    """The cost of each market's Hessian in the full form: a sweep over products × consumers for each variable."""
    blocks, products = 1 + problem.structure.supply, problem.markets.sizes.astype(float)
    directions = blocks * products + problem.parameters.in_markets.sum()
    sweep = blocks * products * np.maximum(problem.agents.sizes, products / 4)
    return directions * sweep * (5 + products / 2 if problem.structure.chosen else 1)


def choose_form(problem: Problem) -> str:
    parameters, settings = problem.parameters, problem.spec.solver
    searched = parameters.limited | ~(parameters.additive | problem.linear_nests)
    if not (parameters.free & searched).any() and problem.spec.gmm.estimator in ("gmm", "least-squares"):
        return "linear"
    if settings.method == "nfp":
        return "nested"
    if settings.backend == "pyomo":
        return "full"
    if problem.micro or problem.spec.gmm.estimator != "gmm":
        return "condensed"
    if settings.form != "auto":
        return settings.form
    # Each distinct shape of market is differentiated separately, and that too takes time.
    shapes = len(problem.markets) if problem.structure.supply else len(np.unique(problem.markets.sizes))
    return "full" if market_work(problem).sum() + 1e4 * shapes <= CHEAP_WORK else "condensed"


def memory_needed(problem: Problem, form: str) -> float:
    """Bytes at the peak, beyond the problem itself. The constants are rough."""
    structure, parameters = problem.structure, problem.parameters
    products, consumers = problem.markets.sizes.astype(float), problem.agents.sizes
    blocks, rows = 1 + structure.supply + len(structure.chosen), len(problem)
    directions = 1 + int((parameters.free & (parameters.limited | ~parameters.additive)).sum())
    general = kernel_type(problem) is not LogitKernel
    cells, largest = products @ consumers, max(BATCH_CELLS, (products * consumers).max())
    kept = 8 * cells * (1 + 2 * structure.supply) * (3 if general else 1)
    kept += 8 * np.minimum(products, consumers) @ np.minimum(products, consumers) + 24 * consumers.sum() * directions
    working = 8 * largest * (20 * directions if general or problem.has_worth else 3 + 8 * structure.supply)
    if structure.chosen or (problem.ownership is not None and problem.ownership.partial):
        working += 8 * products.max() ** 2 * (20 * directions if structure.chosen else 6)
    if problem.spec.gmm.estimator == "cue":
        kept += 48 * rows * problem.moment_count * (1 + parameters.free.sum())
    if problem.spec.gmm.estimator == "sandor":
        kept += 80 * (cells + products @ products) * (1 + parameters.free.sum())
    entries = 0.0 if form in ("nested", "linear") else blocks * rows * (directions + 3)
    if form == "full":
        entries += 1.5 * (blocks * products) @ (blocks * products) + rows * blocks * problem.moment_count
        working += 8 * largest * 1000 * blocks
    return kept + working * min(thread_count(problem), len(products)) + 190 * entries + 60 * rows * blocks * directions


def check_size(problem: Problem, form: str) -> None:
    needed, largest = memory_needed(problem, form), int(problem.markets.sizes.max())
    if form == "full" and problem.spec.solver.backend == "pyomo":
        check_pyomo_size(problem)
    if form != "full":
        require_memory(needed, "Estimating this model", "Use fewer agents in each market, or a larger machine.")
        return
    remedy = f'Set solver.form = "condensed", which needs about {memory_needed(problem, "condensed") / 2**30:,.1f} GiB.'
    require_memory(needed, "The full form", remedy)
    if largest > MOST_FULL_PRODUCTS:
        raise InputError(
            f"The full form is limited to {MOST_FULL_PRODUCTS:,} products in a market, because its time grows "
            "with their "
            f"cube. Here a market has {largest:,}, and it would need about {needed / 2**30:,.1f} GiB of "
            f"memory. {remedy}"
        )


def check_pyomo_size(problem: Problem) -> None:
    if (work := market_work(problem).sum()) > MOST_PYOMO_WORK:
        raise InputError(
            f"Pyomo builds every product-consumer pair as an expression. This model has size {work:,.0f} "
            "(about the sum "
            f"over markets of products² × agents), and the limit is {MOST_PYOMO_WORK:,.0f}. Use fewer agents "
            "or markets, "
            'or solver.backend = "casadi".'
        )
