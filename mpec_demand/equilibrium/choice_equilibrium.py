"""The characteristics at which every firm's conditions hold, by Newton's method with Broyden's updates.

The Jacobian, by differences, also gives each firm's second-order conditions. With costs that are not convex enough
there is no interior optimum, and the market says so.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, magnitude
from .rechoosing import FirstStage, chosen_values

TOLERANCE = 1e-8
"""On a condition, for a typical change in its characteristic, relative to the product's revenue."""
STEP = 1e-5
NO_OPTIMUM, FAILED = "no interior optimum", "not converged"


def solve_choices(
    stage: FirstStage, targets: Callable[[Array], Array], revenue: Array, units: Array
) -> tuple[Array, Array]:
    """For T markets of J products each, in order: the choices (T × J × K), and why a market has none, or ""."""
    economy, (count, size, kinds) = stage.base, (shape := (*revenue.shape[:2], len(units)))
    start = chosen_values(economy).reshape(shape)

    def gaps(x: Array) -> Array:
        values = x.reshape(shape) * units
        nu = stage.conditions(values.reshape(-1, kinds))[0].reshape(shape)
        return ((nu - targets(values)) * units / revenue).reshape(count, -1)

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
    return np.where((status == "")[:, None, None], x.reshape(shape) * units, start), status


def _concave(blocks: Array) -> Array:
    return np.linalg.eigvalsh(np.nan_to_num(blocks + blocks.mT))[:, -1] < 0
