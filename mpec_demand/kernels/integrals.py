"""What the moments need from a batch of markets beyond δ and η, with its derivatives."""

from typing import Any, Protocol

import numpy as np

from ..arrays import Array, Tensor
from ..equations.micro import MicroMoments
from ..equations.moments import Moments
from . import marginal_profits
from .batches import Batch
from .fused import FusedKernel
from .jets import Jet, Tape, column_jet, theta_jet
from .logit import LogitKernel, logit_demand
from .surveyed import SurveyedShares


class Integral(Protocol):
    """K columns for each product, at a point. Directions are those of the kernel's `linearise`."""

    def value(self) -> Array:
        """T × J × K."""

    def linearise(self, tangents: Array, moving: Array) -> tuple[Array, Array]:
        """The value, and its tangents (T × J × K × P) given those of δ and η."""

    def curvature(self, weights: Array) -> tuple[Array, Array]:
        """For a weighted sum: its gradient in δ and η (T × J × blocks), and its curvature at linear δ and η."""


Integrals = list[tuple[int, Integral | SurveyedShares]]


class General:
    """For any components, by jets."""

    def __init__(self, kernel: Any, variables: Array, moments: Moments) -> None:
        self.batch, self.theta, self.variables, self.moments = kernel.batch, kernel.theta, variables, moments
        self.demand = logit_demand if isinstance(kernel, LogitKernel) else Batch.demand

    def _at(self, theta: Tensor, *variables: Tensor) -> Tensor:
        demand = self.demand(self.batch, theta, variables[0])
        return self.moments.integrals(demand, self.batch.problem.conduct, variables[-1])

    def value(self) -> Array:
        return self._at(self.theta[None, :, None], *np.split(self.variables, self.variables.shape[-1], axis=-1))

    def _jets(self, tape: Tape | None) -> tuple[Jet, list[Jet]]:
        blocks = range(self.variables.shape[-1])
        inputs = [column_jet(self.variables[..., k, None], self.tangents[:, :, k], tape) for k in blocks]
        return self._at(theta_jet(self.theta, self.moving, tape), *inputs), inputs

    def linearise(self, tangents: Array, moving: Array) -> tuple[Array, Array]:
        self.tangents, self.moving = tangents, moving
        found = self._jets(None)[0]
        return found.value, np.moveaxis(found.tangent, 0, -1)

    def curvature(self, weights: Array) -> tuple[Array, Array]:
        # Running again costs less than keeping every batch's tangents.
        found, inputs = self._jets(tape := Tape())
        pulled, curvature = tape.sweep([(found, weights)], inputs)
        return np.concatenate(pulled, axis=-1), curvature


def integrals(kernel: Any, shares: Any, variables: Array, focus: Array | None = None) -> Integrals:
    """Each with its width, in the order of `Point.integrals`. `focus` marks the only rows whose conditions matter."""
    batch, found = kernel.batch, Integrals()
    for moments in (each for each in batch.problem.moment_components if each.width):
        if isinstance(kernel, FusedKernel) and marginal_profits.serves(batch.problem, moments):
            own = None if focus is None else batch.take(focus)
            found.append((moments.width, marginal_profits.MarginalProfits(kernel, shares, variables[..., 1:], own)))
        elif isinstance(kernel, LogitKernel) and type(moments) is MicroMoments and not moments.further:
            found.append((moments.width, SurveyedShares(shares)))
        else:
            found.append((moments.width, General(kernel, variables, moments)))
    return found


def curvature(kernel: Any, more: Integrals, adjoints: Array, blocks: int) -> Array:
    """The second derivative of a weighted sum of a batch's `blocks` of variables, and of the integrals after them."""
    found, first, carried = np.zeros(()), blocks, list[Array]()
    for width, each in more:
        weights, first = adjoints[..., first : first + width], first + width
        if isinstance(each, SurveyedShares):
            carried.append(each.carried(weights))
        else:
            pulled, part = each.curvature(weights)
            adjoints[..., :blocks] += pulled
            found = found + part
    return found + kernel.curvature(adjoints[..., :blocks], *carried)
