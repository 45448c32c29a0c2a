"""The equations run on a batch, with plain arrays or with jets."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Matrix
from ..equations import market as equations
from ..equations.market import UNAVAILABLE, Choices, Market
from ..problem.problem import Structure
from .algebra import NumPy
from .jets import Jet, Tape, value_of


def ceiling(structure: Structure, market: Market, utility: Array) -> Array:
    """Each consumer's largest utility, the outside good's included, and then her largest in each nest."""
    rows = [np.maximum(utility.max(axis=1, keepdims=True), 0)]
    if structure.nested:
        members = market.nests.member.dense
        for nest in range(members.shape[-1]):
            rows.append(utility.max(axis=1, keepdims=True, initial=UNAVAILABLE, where=members[..., nest, None] > 0))
    return np.concatenate(rows, axis=1)


@dataclass(frozen=True)
class Demand:
    """Tastes and choices at one θ (1 × parameters × 1) and δ."""

    structure: Structure
    market: Market
    theta: Matrix
    taste: Matrix
    chosen: Choices

    @classmethod
    def at(cls, structure: Structure, market: Market, theta: Matrix, delta: Matrix) -> "Demand":
        taste = equations.tastes(NumPy, structure, market, theta)
        utility = equations.utility(NumPy, structure, market, theta, delta, taste)
        top = ceiling(structure, market, value_of(utility))
        return cls(structure, market, theta, taste, equations.choices(NumPy, structure, market, theta, utility, top))

    def slope(self) -> Matrix:
        return equations.price_slope(NumPy, self.structure, self.market, self.theta, self.taste)

    def bend(self) -> Matrix:
        return equations.price_bend(NumPy, self.structure, self.market, self.theta, self.taste)


def theta_jet(theta: Array, moving: Array, tape: Tape | None) -> Jet:
    """θ, with a direction for each position in `moving`, and a last one along which it stays put."""
    steps = np.equal.outer([*moving, -1], np.arange(len(theta)))
    return Jet(theta[None, :, None], 1.0 * steps[:, None, :, None], tape)


def column_jet(values: Array, tangents: Array, tape: Tape | None) -> Jet:
    """From T × J × 1 values and T × J × P tangents."""
    return Jet(values, np.moveaxis(tangents, -1, 0)[..., None], tape)
