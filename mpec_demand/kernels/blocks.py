"""The dense Jacobian and Hessian of each market's share and pricing equations, for a logit with Bertrand prices.

A market's variables are the moving parameters, δ and η. A parameter p changes utility by U_j v_pi and the price slope
by A_j v_pi, where (U, A) is one of a few columns of data, so no J × I × parameters array is formed.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..equations.conduct import Bertrand
from ..equations.market import Partition, WholeMarket
from ..equations.program import pricing_equations, share_equations
from ..equations.responses import Response
from .batches import Batch
from .directions import consumer_inner
from .logit import logit_demand
from .numpy_algebra import NumPy


def lagrangian_responses(
    p: Array, b: Array, markup: Array, firms: Partition[Array], on_shares: Array, stake: Array | float = 0.0
) -> tuple[Response[Array], Response[Array]]:
    """How a consumer's ∂ℓ/∂u, and her ∂ℓ/∂η, respond to her utilities. Those derivatives are each response's `own`.

    ℓ = Σ_j P_j (on_shares_j + (stake_j + b_j) η_j) − Σ_f n_f m_f, with n_f and m_f the firm's sums of P b and P η. With
    κ in `on_shares` and b = κ a, that is her part in a weighted sum of shares, profits and Bertrand's conditions κ'R.
    """
    everyone, pb, pe = WholeMarket(NumPy), p * b, p * markup
    n, m = firms.sums(pb), firms.sums(pe)
    marginal = on_shares + b * (markup - m) + (stake - n) * markup
    own, by_markup = p * (marginal - everyone.sums(p * marginal)), pb + p * (stake - n)
    side = own - pb * m - pe * n + p * everyone.sums(pb * m)
    return (
        Response(NumPy, own, [(everyone, side, p), (everyone, p, side), (firms, pb, pe), (firms, pe, pb)]),
        Response(NumPy, by_markup, [(everyone, by_markup - p * n, p), (firms, p, pb)]),
    )


class LogitBlocks:
    """At one point. Results are T × rows × columns, and hold nothing of use for padded products."""

    def __init__(self, batch: Batch, theta: Array, variables: Array, moving: Array) -> None:
        """`variables` is T × J × blocks. `moving` has the positions of parameters, taste parameters first."""
        structure, products = batch.problem.structure, batch.products
        self.batch, self.weights, self.supply = batch, batch.market.weights, variables.shape[-1] > 1
        self.demand, self.markup = logit_demand(batch, theta[None, :, None], variables[..., :1]), variables[..., 1:]
        tastes = moving[moving >= structure.taste.start] - structure.taste.start
        terms, feature_of = np.unique(structure.taste_terms[tastes], return_inverse=True)
        betas = products.linear_slope[..., moving[len(tastes) :]]
        self.utility = np.concatenate([products.random[..., terms], 0 * betas], axis=-1)
        self.slope = np.concatenate([products.random_slope[..., terms], betas], axis=-1)
        self.feature_of = np.append(feature_of, len(terms) + np.arange(betas.shape[-1]))
        ones = np.ones((len(batch.rows), betas.shape[-1], batch.agents.shape[1]))
        self.draws = np.concatenate([batch.draws[:, tastes], ones], axis=1)

    def values(self) -> Array:
        pricing = [pricing_equations(self.demand, Bertrand(), self.markup)] if self.supply else []
        return np.concatenate([share_equations(self.demand), *pricing], axis=1)

    def jacobian(self) -> Array:
        if not self.supply:
            return self._log_shares
        by_utility, by_slope = self.demand.gradient_responses(self.demand.market.firms, self.markup)
        by_theta = self._summed(self._along(by_utility, self.utility)) + self._summed(self._along(by_slope, self.slope))
        by_markup = Bertrand().by_markup(self.demand)
        pricing = np.block([by_theta, by_utility.matrix(self.weights), by_markup]) / np.exp(
            self.batch.products.log_share
        )
        return np.block([[self._log_shares, 0 * by_markup], [pricing]])

    def hessian(self, multipliers: Array) -> Array:
        """The upper blocks, for multipliers (T × J × blocks) on the equations. The logarithm adds an outer product."""
        demand, p, everyone = self.demand, self.demand.choices.probability, WholeMarket(NumPy)
        on_shares, count = multipliers[..., :1], len(self.feature_of)
        marginal, firms = on_shares / (demand.shares + self.batch.padding), demand.market.firms[0]
        if self.supply:
            kappa, markup = multipliers[..., 1:] / np.exp(self.batch.products.log_share), self.markup
            uu, eu = lagrangian_responses(p, kappa * demand.slope(), markup, firms, marginal + kappa)
        else:
            own = p * (marginal - everyone.sums(p * marginal))
            uu = Response(NumPy, own, [(everyone, own, p), (everyone, p, own)])
        changes = self._along(uu, self.utility)
        corner, edge = self._paired(changes), self._summed(changes)
        if self.supply:
            pk, pe = kappa * p, p * markup
            by_slope = pk * (markup - (m := firms.sums(pe)))
            ua = Response(NumPy, by_slope, [(everyone, p, by_slope - pk * m), (firms, pe, pk)])
            ea = Response(NumPy, pk, [(firms, p, pk)])
            changes = self._along(ua, self.slope)
            corner, edge = corner + (cross := self._paired(changes)) + cross.T, edge + self._summed(changes)
            on_markups = self._summed(self._along(eu, self.utility)) + self._summed(self._along(ea, self.slope))
        size = count + multipliers[0].size
        found, delta = np.zeros((len(p), size, size)), slice(count, count + p.shape[1])
        found[:, : delta.stop, : delta.stop] = -(self._log_shares * on_shares).mT @ self._log_shares
        found[0, :count, :count] += corner
        found[:, :count, delta] += edge.mT
        found[:, delta, delta] += uu.matrix(self.weights)
        if self.supply:
            found[:, :count, delta.stop :], found[:, delta, delta.stop :] = on_markups.mT, eu.matrix(self.weights).mT
        return found

    @cached_property
    def _log_shares(self) -> Array:
        """Their derivatives in θ and δ."""
        response = self.demand.choices.response
        both = np.block([self._summed(self._along(response, self.utility)), response.matrix(self.weights)])
        return both / (self.demand.shares + self.batch.padding)

    @staticmethod
    def _along(response: Response[Array], features: Array) -> dict[int, Array]:
        """The response, T × J × I, to each column of data that is not zero."""
        return {k: response.along(features[..., k, None]) for k in range(features.shape[-1]) if features[..., k].any()}

    def _summed(self, changes: dict[int, Array]) -> Array:
        """Σ_i w_i v_pi change_ij, T × J × parameters."""
        found = np.zeros((*self.batch.rows.shape, len(self.feature_of)))
        for k, change in changes.items():
            found[..., self.feature_of == k] = change @ (self.draws[:, self.feature_of == k].mT * self.weights)
        return found

    def _paired(self, changes: dict[int, Array]) -> Array:
        """Σ_ij w_i (U_j v_pi) v_qi change_ij over all the markets, parameters × parameters."""
        found = np.zeros((len(self.feature_of),) * 2)
        for k, change in changes.items():
            left = (self.utility.mT @ change)[:, self.feature_of] * self.draws * self.weights.mT
            found[:, self.feature_of == k] = consumer_inner(left, self.draws[:, self.feature_of == k])
        return found
