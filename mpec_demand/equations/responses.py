"""How something that each consumer has for each product responds to her utilities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic

from .algebra import Algebra, M, times
from .market import Partition


@dataclass(frozen=True)
class Response(Generic[M]):
    """∂y_ij/∂u_il = [j = l] own_ij − Σ [l in j's group] left_ij right_il, summed over the terms of `cross`.

    Only J × I arrays are held. With `mix` (J × J), y is that matrix times what the rest describes.
    """

    op: Algebra[M]
    own: M
    cross: Sequence[tuple[Partition[M], M, M]] = ()
    mix: M | None = None

    def scaled(self, factor: M) -> "Response[M]":
        """The response of factor_ij y_ij, with the factor held."""
        cross = [(groups, left * factor, right) for groups, left, right in self.cross]
        return replace(self, own=self.own * factor, cross=cross)

    def along(self, change: M) -> M:
        """J × I: the effect on y when all utilities move at once, by `change`."""
        found = self.own * change
        for groups, left, right in self.cross:
            found = found - left * groups.sums(right * change)
        return found if self.mix is None else self.mix @ found

    def matrix(self, weights: M, change: M | float = 1.0) -> M:
        """J × J: the effect on Σ_i w_i y_ij when each u_il moves by change_il."""
        op = self.op
        weighted = times(change, op.down(op.transpose(weights), self.own))
        found = op.diagonal(op.row_sums(self.own * weighted))
        for groups, left, right in self.cross:
            found = found - times(groups.pairs(), left @ op.transpose(right * weighted))
        return found if self.mix is None else self.mix @ found

    def pulled(self, multipliers: M) -> M:
        """J × I: Σ_j multipliers_jl ∂y_ij/∂u_il."""
        op = self.op
        multipliers = multipliers if self.mix is None else op.transpose(self.mix) @ multipliers
        found = op.diagonal_of(multipliers) * self.own
        for groups, left, right in self.cross:
            found = found - right * (op.transpose(times(groups.pairs(), multipliers)) @ left)
        return found
