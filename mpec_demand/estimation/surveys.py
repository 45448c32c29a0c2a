"""The sampling covariance of the micro moments, as the model implies it."""

import numpy as np
import pandas as pd
from scipy import linalg

from ..arrays import Array
from ..kernels.jets import Jet
from ..kernels.markets import Markets, Point
from ..kernels.numpy_algebra import NumPy
from ..nlp.direct import Direct
from .sampling import purchases


def micro_covariance(markets: Markets, point: Point) -> Array:
    """By the delta method from the covariance of the parts over one respondent, unless a survey gives its own."""
    problem = markets.problem
    micro, moments, agents = problem.micro, problem.micro_moments, problem.agents
    if micro is None or moments is None or point.integrals is None:
        return np.zeros((0, 0))
    parts = moments.parts(Direct(problem), point.integrals[:, -moments.width :])
    slopes = moments.means(NumPy, Jet(parts, np.eye(len(parts))[..., None])).tangent[..., 0].T
    values = problem.micro_values[:, [part.consumer for part in micro.parts]]
    products = np.column_stack(
        [np.ones(len(problem)) if part.products is None else part.products for part in micro.parts]
    )
    everyone = np.array([part.products is None for part in micro.parts])
    blocks, first = [], 0
    for index, survey in enumerate(micro.surveys):
        rows, first = slice(first, first + len(survey.moments)), first + len(survey.moments)
        if survey.covariance is not None:
            blocks.append(np.array(survey.covariance))
            continue
        own = np.flatnonzero([part.survey == index for part in micro.parts])
        a, b = (side.ravel() for side in np.meshgrid(own, own, indexing="ij"))
        pairs = products[:, a] * products[:, b]
        position = pd.factorize(np.array([column.tobytes() for column in pairs.T], dtype=object))[0]
        distinct = pairs[:, np.unique(position, return_index=True)[1]]
        bought, taken = purchases(markets, point, distinct), micro.markets[index][agents.markets.codes]
        second = [
            (taken * values[:, p] * values[:, q]) @ (agents.weights if everyone[p] and everyone[q] else bought[:, k])
            for p, q, k in zip(a, b, position, strict=True)
        ]
        spread = np.reshape(second, (len(own), -1)) / (taken @ agents.weights) - parts[own] @ parts[own].T
        # So many buyers are as good as a larger sample of everyone, whose other members add nothing.
        buying = micro.markets[index][problem.markets.codes] @ problem.shares / (taken @ agents.weights)
        people = survey.observations / (buying if survey.population == "buyers" else 1.0)
        blocks.append(slopes[rows, own] @ spread @ slopes[rows, own].T / people)
    return linalg.block_diag(*blocks)
