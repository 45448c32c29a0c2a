"""The δ that reproduces a batch's shares, for a starting point or for checking a final one."""

from typing import Any

import numpy as np

from ..arrays import Array, magnitude
from .general import GeneralKernel
from .logit import LogitKernel

Kernel = LogitKernel | GeneralKernel

MOST_STEPS = 300
FLOOR = 1e-12
"""Below this error, a step that does not help means that rounding has the last word."""


def invert(kernel: Kernel, delta: Array | None, tolerance: float) -> tuple[Array, Any, int]:
    """Damped Newton steps, market by market: δ, the shares there, and the number of trials.

    δ minimises the convex function Σ_i w_i log(1 + Σ_j exp u_ij) − S'δ. A step is kept if it lowers that or the error.
    Otherwise the damping rises towards the BLP contraction, which cannot fail.
    """
    batch = kernel.batch
    observed = np.exp(batch.products.log_share) - batch.padding

    def measure(point: Array, shares: Any) -> tuple[Array, Array]:
        error = np.abs(shares.residual).max(axis=1, keepdims=True)
        potential = shares.inclusive_value() @ batch.weights.mT - observed.mT @ point
        return magnitude(error), potential

    delta = kernel.first_guess() if delta is None else delta
    shares = kernel.shares(delta)
    error, potential = measure(delta, shares)
    damping = np.where(error > 0.5, 1.0, 0.0)
    active = error > tolerance
    count = 1
    while active.any() and count <= MOST_STEPS:
        count += 1
        # A share that has underflowed, or that negative weights have taken below zero, needs a higher δ.
        contraction = np.nan_to_num(shares.contraction(), nan=1.0, posinf=500.0)
        step = contraction if (damping[active] == 1).all() else shares.step(damping)
        step = np.where((damping == 1) | ~np.isfinite(step).all(axis=1, keepdims=True), contraction, step)
        trial = delta + step * active
        shares = kernel.shares(trial)
        new_error, new_potential = measure(trial, shares)
        lower = (new_potential < potential - 1e-10 * np.abs(potential)) & np.isfinite(new_error)
        kept = ~active | lower | (new_error < error) | (damping == 1)
        stalled = (error < FLOOR * np.maximum(1, np.abs(delta).max(axis=1, keepdims=True))) & (new_error > error / 2)
        delta = np.where(kept, trial, delta)
        error, potential = np.where(kept, new_error, error), np.where(kept, new_potential, potential)
        eased = np.minimum(damping / 10, np.where(error < 1, error**2 / 100, 1))
        damping = np.where(kept, eased, np.clip(damping * 5, 1e-4, 1))
        active &= (error > tolerance) & ~stalled
        if not kept.all():
            shares = kernel.shares(delta)
    return delta, shares, count
