"""Petrin's micro moments: survey averages that the model must match.

Each is a conditional mean over consumers and their choices, or a ratio of two. So each is a product of powers ±1 of
parts, and a part is E[a_i x_j] over the survey's markets, for values a of consumers and x of products.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .algebra import Algebra, M, Numbers, row, stack
from .auxiliaries import Auxiliaries
from .conduct import Conduct
from .demand import Demand
from .moments import Moments, Solution


@dataclass(frozen=True)
class MicroMoments(Moments):
    targets: Numbers
    factors: Sequence[Sequence[tuple[int, int]]]
    """For each moment, its parts and their powers."""
    selection: Numbers
    """Consumers' values × parts: 1 for the value that a part averages."""
    loadings: Numbers
    """Products × parts: x_j over the weight of the survey's consumers."""
    constants: Numbers
    """The parts that count every choice, and so depend on none."""

    @property
    def width(self) -> int:
        return len(self.selection)

    def integrals(self, demand: Demand[M], conduct: Conduct, markup: M) -> M:
        """Σ_i w_i P_ij a_i."""
        return demand.choices.probability @ (demand.market.weights * demand.market.surveyed)

    def errors(self, steps: Auxiliaries[M], at: Solution[M], integrals: M, earlier: Mapping[str, M]) -> dict[str, M]:
        return {"micro": at.op.constant(self.targets[:, None]) - self.means(at.op, self.parts(steps, integrals))}

    def parts(self, steps: Auxiliaries[M], integrals: M) -> M:
        op = steps.op
        by_product = (integrals @ op.constant(self.selection)) * op.constant(self.loadings)
        everyone = op.constant(np.ones((len(self.loadings), 1)))
        return steps.inner(by_product, everyone) + op.constant(self.constants[:, None])

    def means(self, op: Algebra[M], parts: M) -> M:
        found = []
        for (first, power), *others in self.factors:
            mean = row(op, parts, first) ** power
            for part, power in others:
                mean = mean * row(op, parts, part) ** power
            found.append(mean)
        return stack(op, found)
