"""Innovations in ξ and ω (Sweeting 2013), which firms could not foresee when they chose characteristics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .algebra import M, Positions, row, total
from .auxiliaries import Auxiliaries
from .moments import Moments, Solution


def innovation_of(error: str) -> str:
    return f"{error}_innovation"


@dataclass(frozen=True)
class InnovationMoments(Moments):
    """ξ̃_jt = ξ_jt − φ_ξ ξ_j,t−1 − φ_ξω ω_j,t−1, and likewise for ω. They are zero in rows that lack the lags."""

    phi: Mapping[str, Sequence[tuple[str, int]]]
    """For each error, the lagged errors that predict it, with their coefficients' positions in θ."""
    previous: Positions
    """Each product's row in the period before, or −1."""
    differenced: bool
    """Whether the innovations are differenced once more, which removes a product's own effect."""

    @property
    def usable(self) -> Positions:
        """The rows that have an innovation."""
        found = self.previous >= 0
        return np.flatnonzero(found & (found[self.previous] | (not self.differenced)))

    @property
    def _involved(self) -> set[str]:
        return {*self.phi, *(other for lags in self.phi.values() for other, _ in lags)}

    def errors(self, steps: Auxiliaries[M], at: Solution[M], integrals: M, earlier: Mapping[str, M]) -> dict[str, M]:
        levels = {name: steps.absorb(name, earlier[name]) for name in sorted(self._involved)}
        kept, found = np.full(len(self.previous), -1), {}
        kept[self.usable] = self.usable
        for name, lags in self.phi.items():
            expected = total([row(at.op, at.theta, position) * levels[other] for other, position in lags])
            news = levels[name] - steps.take(self.previous, expected)
            found[innovation_of(name)] = steps.take(
                kept, news - steps.take(self.previous, news) if self.differenced else news
            )
        return found
