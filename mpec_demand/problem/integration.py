"""Nodes and weights for integrals over independent standard normals."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError
from ..inputs.schema import Integration

MOST_NODES = 100_000
MOST_POINTS = 100
QUADRATURES = ("gauss-hermite", "sparse-grid")
DEFAULT_SIZES = {"sobol": 1024, "halton": 1000, "monte-carlo": 1000, "gauss-hermite": 7, "sparse-grid": 5}


def nodes_per_market(settings: Integration, dimensions: int) -> int:
    """How many nodes a rule has, at most. A rule past the limit is refused before any of it is built."""
    rule, size = settings.rule, settings.size or DEFAULT_SIZES[settings.rule]
    if rule in QUADRATURES and size > MOST_POINTS:
        raise InputError(
            f"integration.size is {size:,}, but for {rule} it counts points in one dimension, and the limit is "
            f'{MOST_POINTS}. Try 7, or use rule = "sobol" for a number of draws.'
        )
    count = size
    if rule == "gauss-hermite":
        count = size**dimensions
    elif rule == "sparse-grid":
        count = sum(math.comb(2 * dimensions + extra - 1, extra) for extra in range(max(0, size - dimensions), size))
    if count > MOST_NODES:
        raise InputError(
            f"The {rule} rule of size {size:,} in {dimensions} dimensions has {count:,} nodes in each market, and the "
            f'limit is {MOST_NODES:,}. Use rule = "sobol" with size = 1024, or rule = "sparse-grid" with size = 4.'
        )
    return count


def quadrature(settings: Integration, dimensions: int) -> tuple[Array, Array]:
    """A deterministic rule's nodes (count × dimensions) and weights."""
    size = settings.size or DEFAULT_SIZES[settings.rule]
    return _product_rule([size] * dimensions) if settings.rule == "gauss-hermite" else _sparse_grid(size, dimensions)


def draws(settings: Integration, dimensions: int, stretches: Array | int) -> Array:
    """So many normal draws, or those in some ascending stretches (first, count) of the one sequence.

    Markets take consecutive stretches, so that their simulation errors differ.
    """
    generator, random = np.random.default_rng(settings.seed), settings.rule == "monte-carlo"
    if random:
        take: Callable[[int], Array] = lambda count: generator.standard_normal((count, dimensions))  # noqa: E731
    else:
        from scipy.stats import qmc  # Slow to import, and most runs bring their own agents.

        take = (qmc.Sobol if settings.rule == "sobol" else qmc.Halton)(dimensions, rng=generator).random
    found, taken = [], 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        for first, count in [(0, stretches)] if isinstance(stretches, int) else stretches.tolist():
            for skipped in range(taken, first, MOST_NODES):
                take(min(MOST_NODES, first - skipped))
            found.append(take(count))
            taken = first + count
    return np.vstack(found) if random else special.ndtri(np.clip(np.vstack(found), 2.0**-31, 1 - 2.0**-31))


def _product_rule(points: list[int]) -> tuple[Array, Array]:
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in points]
    nodes = np.array(list(itertools.product(*(x for x, _ in rules))))
    weights = np.array(list(itertools.product(*(w / w.sum() for _, w in rules)))).prod(axis=1)
    return nodes, weights


def _sparse_grid(level: int, dimensions: int) -> tuple[Array, Array]:
    """Smolyak's combination of Gauss-Hermite rules, exact for polynomials of total degree up to 2 level − 1."""
    merged: dict[tuple[float, ...], float] = defaultdict(float)
    for extra in range(max(0, level - dimensions), level):
        coefficient = (-1) ** (level - 1 - extra) * math.comb(dimensions - 1, level - 1 - extra)
        for raised in itertools.combinations_with_replacement(range(dimensions), extra):
            nodes, weights = _product_rule([1 + raised.count(axis) for axis in range(dimensions)])
            for node, weight in zip(nodes.round(14) + 0.0, weights, strict=True):
                merged[tuple(node)] += coefficient * weight
    return np.array(list(merged)), np.array(list(merged.values()))
