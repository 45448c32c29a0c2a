"""What each form would cost: to choose one, and to refuse at once what cannot be done."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..kernels.compiling import is_worthwhile
from ..kernels.fused import forgets
from ..kernels.fused_shares import factored_up_to
from ..kernels.general import splits_by_firm
from ..kernels.logit import is_plain_logit
from ..kernels.markets import batch_cells, thread_count
from ..memory import in_words, require_memory
from ..problem.footprint import data_bytes
from ..problem.problem import Problem

CHEAP_WORK = 1e5
"""The full form is chosen automatically while its Hessian costs less than this, about 2 ms."""
NUMBA_BYTES = 110 * 2**20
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
    if settings.form != "auto":
        return settings.form
    if problem.micro or problem.spec.gmm.estimator != "gmm":
        return "condensed"
    # Each distinct shape of market is differentiated separately, and that too takes time.
    shapes = len(problem.markets) if problem.structure.supply else len(np.unique(problem.markets.sizes))
    return "full" if market_work(problem).sum() + 1e4 * shapes <= CHEAP_WORK else "condensed"


def memory_needed(problem: Problem, form: str) -> float:
    """Bytes at the peak of an estimate, beyond the user's tables. The benchmark checks the constants."""
    structure, parameters = problem.structure, problem.parameters
    products, consumers = problem.markets.sizes.astype(float), problem.agents.sizes
    blocks, rows = 1 + structure.supply + len(structure.chosen), len(problem)
    searched = parameters.limited | ~(parameters.additive | problem.linear_nests)
    directions, general = 1 + int((parameters.free & searched).sum()), not is_plain_logit(problem)
    cells = products @ consumers
    largest = max(min(cells, batch_cells(problem)), (products * consumers).max())
    light = forgets(problem) and not general and problem.spec.solver.kernels != "numpy"
    kept = 0.0 if light else 12 * cells * (1 + structure.supply) * (2 if general else 1)
    order = np.minimum(products, consumers)
    width = np.minimum(order, factored_up_to(directions)) if light else order  # Of a factor, or a basis to iterate in.
    kept += 8 * order @ width + 48 * consumers.sum() * directions
    jets = 16 * general + (7 if general else 2) * problem.has_integrals + 25 * bool(structure.chosen)
    micro = problem.micro_moments
    jets += 10 * bool(micro and micro.further) + (2 * len(micro.further) if micro else 0)
    by_pair = len(problem.terms.paired)
    kept += (
        8
        * cells
        * (by_pair + (len(problem.micro.pairs) if problem.micro else 0) + 2 * directions * len(problem.records))
    )
    arrays = jets * directions or 3 + 6 * structure.supply
    working = 8 * largest * arrays
    if structure.chosen or not splits_by_firm(problem):
        working += 8 * products.max() ** 2 * (20 * directions if structure.chosen else 6)
    if problem.spec.gmm.estimator == "cue":
        kept += 64 * rows * problem.moment_count * (1 + parameters.free.sum())
    if problem.spec.gmm.estimator == "sandor":
        kept += 80 * (cells + products @ products) * (1 + parameters.free.sum())
    eliminated = form == "condensed" and problem.spec.solver.eliminate and not structure.chosen
    entries = 0.0 if eliminated or form in ("nested", "linear") else blocks * rows * (directions + 3)
    if form == "full":
        entries += (blocks * products) @ (blocks * products) + rows * blocks * problem.moment_count
        working += 8 * (products * consumers).max() * 50 * blocks
    solving = kept + working * min(thread_count(problem), len(products)) + 190 * entries
    data = data_bytes(rows, problem.terms, problem.moment_count, problem.agents)
    return data + solving + NUMBA_BYTES * is_worthwhile(problem) + 60 * rows * blocks * directions


def check_size(problem: Problem, form: str) -> None:
    held = sum(
        array.nbytes for array in (problem.data.linear, problem.draws, *(m.instruments for m in problem.moments))
    )
    needed, largest = memory_needed(problem, form) - held, int(problem.markets.sizes.max())
    if form == "full" and problem.spec.solver.backend == "pyomo":
        check_pyomo_size(problem)
    if form != "full":
        require_memory(needed, "Estimating this model", "Use fewer agents in each market, or ask for more memory.")
        return
    remedy = f'Set solver.form = "condensed", which needs about {in_words(memory_needed(problem, "condensed"))}.'
    require_memory(needed, "The full form", remedy)
    if largest > MOST_FULL_PRODUCTS:
        raise InputError(
            f"The full form is limited to {MOST_FULL_PRODUCTS:,} products in a market, because its time grows with "
            f"their cube. Here a market has {largest:,}, and it would need about {in_words(needed)} of memory. {remedy}"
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
