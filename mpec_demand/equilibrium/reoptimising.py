"""Counterfactuals in which firms also choose characteristics again.

Newton's method drives each market's conditions to their targets. The Jacobian, by differences, also gives each firm's
second-order conditions. With costs that are not convex enough there is no interior optimum, and the market says so.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array, magnitude
from ..errors import InputError
from ..inputs.expression import XI
from ..inputs.scenario import Scenario
from .changes import Changed
from .economy import Economy
from .rechoosing import FirstStage, chosen_values

MOST_CHOICES = 1500
"""Products × chosen characteristics in one market."""
TOLERANCE = 1e-8
"""On a condition, for a typical change in its characteristic, relative to the product's revenue."""
STEP = 1e-5
NO_OPTIMUM, FAILED = "no interior optimum", "not converged"


def rechosen(before: Economy, changed: Changed, scenario: Scenario) -> tuple[Changed, dict[str, Array], pd.Series]:
    """The scenario at the new choices, columns that report them, and the status of each market that has none."""
    problem = changed.economy.problem
    if not problem.choices:
        raise InputError(
            "rechoose needs a model in which firms choose characteristics. Estimate one with [characteristics]."
        )
    if (largest := problem.markets.sizes.max() * len(problem.choices)) > MOST_CHOICES:
        raise InputError(
            f"rechoose is limited to {MOST_CHOICES:,} choices in a market, and one has {largest:,}. Name "
            "smaller markets."
        )
    observed, values = chosen_values(before), chosen_values(changed.economy)
    # What the estimated conditions miss is part of a firm's situation, like ω, unless the scenario says otherwise.
    targets = np.zeros_like(values)
    if scenario.residuals == "keep":
        targets[: len(observed)] = FirstStage(before).conditions(observed)[0]
    units = np.maximum(observed.std(axis=0), 0.1 * np.abs(observed).mean(axis=0))
    failures: dict[str, str] = {}
    sizes = problem.markets.total(changed.present)
    for size in np.unique(sizes[sizes > 0]):
        markets = np.flatnonzero(sizes == size)
        rows = np.array([own[changed.present[own]] for own in (problem.markets.members[market] for market in markets)])
        values[rows], status = _solve(changed.economy.rows(rows.ravel()), targets[rows], np.where(units > 0, units, 1))
        failures |= {problem.markets.labels[market]: why for market, why in zip(markets, status, strict=True) if why}
    economy = FirstStage(changed.economy).economy_at(values)
    growth = np.divide(
        economy.costs, changed.economy.costs, out=np.ones_like(economy.costs), where=changed.economy.costs != 0
    )[:, 0]
    start = changed.start + (economy.costs - changed.economy.costs)[:, 0]
    columns = {}
    for choice, old, new in zip(problem.choices, observed.T, values.T, strict=True):
        columns[f"{choice.name}_before"] = np.append(old, np.full(len(new) - len(old), np.nan))
        columns |= {} if choice.column == XI else {choice.name: new}
    return (
        replace(changed, economy=economy, start=start, tariffs=changed.tariffs * growth),
        columns,
        pd.Series(failures, dtype=object),
    )


def _solve(economy: Economy, targets: Array, units: Array) -> tuple[Array, Array]:
    """For T markets of J products each, in order: the choices (T × J × K), and why a market has none, or ""."""
    stage, (count, size, kinds) = FirstStage(economy), targets.shape
    start = chosen_values(economy).reshape(targets.shape)
    first = stage.conditions(start.reshape(-1, kinds))[1].problem
    revenue = np.abs(first.shares * first.data.price[:, 0]).reshape(count, size, 1)

    def gaps(x: Array) -> Array:
        nu = stage.conditions((x.reshape(targets.shape) * units).reshape(-1, kinds))[0].reshape(targets.shape)
        return ((nu - targets) * units / revenue).reshape(count, -1)

    def jacobian(x: Array, at: Array, columns: int) -> Array:
        return np.stack([(gaps(x + STEP * step) - at) / STEP for step in np.eye(size * kinds)[:columns]], axis=-1)

    def worst(values: Array) -> Array:
        return magnitude(values).max(axis=1)

    x = (start / units).reshape(count, -1)
    gap = gaps(x)
    status = np.where(np.isfinite(gap).all(axis=1), "", FAILED).astype(object)
    # One product's own block takes K evaluations, and is often enough to show that profit is not concave.
    status[(status == "") & ~_concave(jacobian(x, gap, kinds)[:, :kinds])] = NO_OPTIMUM
    if (status == "").any():
        matrix = jacobian(x, gap, size * kinds)
        for _ in range(60):
            if not (active := (status == "") & (worst(gap) > TOLERANCE)).any():
                break
            step = -(np.linalg.pinv(np.nan_to_num(matrix)) @ np.nan_to_num(gap)[..., None])[..., 0] * active[:, None]
            step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
            for _ in range(8):
                trial = gaps(x + step)
                if not (worse := active & ~(worst(trial) < 2 * worst(gap))).any():
                    break
                step[worse] /= 3
            else:
                status[worse] = FAILED
                continue
            miss = np.nan_to_num(trial - gap)[..., None] - matrix @ step[..., None]
            matrix += miss * step[:, None] / np.maximum((step**2).sum(axis=1), 1e-14)[:, None, None]  # Broyden
            x, gap = x + step, trial
        status[(status == "") & (worst(gap) > TOLERANCE)] = FAILED
        assert economy.problem.firms is not None
        owners = np.repeat(economy.problem.firms.codes.reshape(count, size), kinds, axis=1)
        root = np.sqrt(np.repeat(revenue, kinds, axis=1))
        own = jacobian(x, gap, size * kinds) * root / root.mT * (owners[..., None] == owners[:, None])
        status[np.isfinite(own).all(axis=(1, 2)) & ~_concave(own)] = NO_OPTIMUM
    return np.where((status == "")[:, None, None], x.reshape(targets.shape) * units, start), status


def _concave(blocks: Array) -> Array:
    return np.linalg.eigvalsh(np.nan_to_num(blocks + blocks.mT))[:, -1] < 0
