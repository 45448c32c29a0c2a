"""Iterations x ← x + step(x) for a batch of markets at once, plain or accelerated. x is T × J × 1."""

from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Array, finite_or_zero, magnitude

Step = Callable[[Array], tuple[Array, Array]]
"""Gives the step at x, and each market's error (T × 1 × 1)."""
Iterates = Iterator[tuple[Array, Array]]

MEMORY = 6


def with_error(change: Array) -> tuple[Array, Array]:
    """A step, with its largest entry in each market as the error."""
    return change, magnitude(change).max(axis=1, keepdims=True)


def iterate(
    method: str, step: Step, x: Array, tolerance: float, most: int, patient: bool = False
) -> tuple[Array, Array, int]:
    """Each market's best x, its error, and the number of evaluations. A market's answer freezes once it is good.

    It gives up when the errors stop falling, unless it is `patient`: a path can lead away before it arrives.
    """
    best, least = x, np.full((len(x), 1, 1), np.inf)
    count = stalled = 0
    for trial, error in METHODS[method](step, x):
        count += 1
        better = (error < least) & (least > tolerance)
        best, least = np.where(better, trial, best), np.where(better, error, least)
        stalled = 0 if better.any() else stalled + 1
        if (
            least.max() <= tolerance
            or count >= most
            or stalled > (10 if least.max() < 1e-10 else most if patient else 100)
        ):
            break
        if patient and not np.isfinite(error[least > tolerance]).any() and stalled > 10:
            break
    return best, least, count


def _plain(step: Step, x: Array) -> Iterates:
    while True:
        change, error = step(x)
        yield x, error
        x = x + finite_or_zero(change)


def _squarem(step: Step, x: Array) -> Iterates:
    """Varadhan and Roland's extrapolation, with a step length that is capped and a cap that grows with use."""
    cap = np.ones((len(x), 1, 1))
    while True:
        first, error = step(x)
        yield x, error
        second, next_error = step(x + first)
        yield x + first, next_error
        difference = second - first
        length = np.clip(np.nan_to_num(np.sqrt((first.mT @ first) / (difference.mT @ difference)), nan=1), 1, cap)
        trial = x + 2 * length * first + length**2 * difference
        third, trial_error = step(trial)
        yield trial, trial_error
        safe = trial_error < 1e3 * error
        cap = np.where(safe, np.where(length == cap, 4 * cap, cap), np.maximum(1, cap / 4))
        x = np.where(safe, trial + third, x + finite_or_zero(first + second))


def _anderson(step: Step, x: Array) -> Iterates:
    """Anderson mixing. A market whose error jumps goes back to its last plain step and forgets its history."""
    change, error = step(x)
    yield x, error
    moves, differences = np.zeros((2, *x.shape[:2], MEMORY))
    slot = 0
    while True:
        gram = differences.mT @ differences
        gram += (1e-12 * np.einsum("tkk->tk", gram)[:, None] + 1e-100) * np.eye(MEMORY)
        mixing = np.linalg.solve(gram, differences.mT @ np.nan_to_num(change))
        trial = x + change - (moves + differences) @ mixing
        new_change, new_error = step(trial)
        yield trial, new_error
        mixed = mixing.any(axis=1, keepdims=True)
        kept = np.isfinite(new_change).all(axis=1, keepdims=True) & ((new_error < 2 * error) | ~mixed)
        moves[..., slot, None], differences[..., slot, None] = trial - x, new_change - change
        moves, differences = np.where(kept, moves, 0), np.where(kept, differences, 0)
        # A plain step that leaves the function's domain is tried again at half the length.
        change = np.where(kept, new_change, np.where(mixed, change, change / 2))
        x, error, slot = np.where(kept, trial, x), np.where(kept, new_error, error), (slot + 1) % MEMORY


METHODS = {"contraction": _plain, "squarem": _squarem, "anderson": _anderson}
