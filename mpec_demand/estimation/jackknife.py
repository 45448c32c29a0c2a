"""Standard errors from leaving out one group of markets or clusters at a time, and estimating the weights again.

The usual formula takes the weights as known. With heavy tails they are not, and its intervals are too narrow. Each
replicate here repeats the last two GMM steps, on errors that are linear in θ about the estimate, so it needs no market
to be solved again. Instruments are held.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError
from ..kernels.markets import Markets, Point
from ..nlp.criterion import Criterion
from ..nlp.direct import mean_moments
from ..nlp.expansion import Expansion
from ..problem.problem import Problem
from .inference import efficient_root, moment_covariance, sensitivity

FEWEST = 10


def jackknife_groups(problem: Problem) -> Array:
    """Each row's group. Clusters, or else markets, are dealt out in the order of their labels."""
    units, count = problem.clusters or problem.markets, problem.spec.gmm.jackknife or 1
    if len(units) < FEWEST:
        raise InputError(
            f"gmm.jackknife leaves out whole {'markets' if problem.clusters is None else 'clusters'}, and needs "
            f"at least {FEWEST}, not {len(units)}. Cluster more finely, or remove the key."
        )
    return units.codes % count


def jackknife(
    markets: Markets, criterion: Criterion, point: Point, directions: Array, micro: Array, reweigh: bool
) -> Array:
    """The covariance of θ, which varies only along the columns of `directions`. `micro` is the surveys' covariance."""
    problem = criterion.problem
    whole = Criterion(problem, criterion.root, held=problem.parameters.free)
    along = linalg.block_diag(1.0, directions[whole.searched])
    linear = {name: e @ along for name, e in Expansion(markets, whole, point, keep=False).linear_errors().items()}
    groups, shifts = jackknife_groups(problem), []
    for group in range(groups.max() + 1):
        kept = (groups != group)[:, None]
        sample = replace(
            problem, moments=[replace(m, instruments=m.instruments * kept / kept.mean()) for m in problem.moments]
        )
        mean, shift = mean_moments(sample, linear), np.zeros(directions.shape[1])
        for _ in range(2 if reweigh else 1):
            root = criterion.root
            if reweigh:
                errors = {name: values @ np.append(1, shift)[:, None] for name, values in linear.items()}
                root = efficient_root(moment_covariance(sample, errors, micro))[0]
            bread = np.nan_to_num(sensitivity(mean[:, 1:], root))
            shift = bread @ mean[:, 0]
        shifts.append(shift)
    spread, surveyed = np.array(shifts) - np.mean(shifts, axis=0), bread[:, problem.micro_slots]
    inner = (1 - 1 / len(shifts)) * spread.T @ spread + surveyed @ micro @ surveyed.T
    return directions @ inner @ directions.T
