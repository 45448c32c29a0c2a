"""`equations.characteristics.worth` for a batch, tuned for a price slope a_i that is common to all products.

With B_ij = P_ij m_i,f(j), every J × J matrix is then made of three weighted products, S¹ = P diag(wa) P',
S² = P diag(wa²) P' and S³ = B diag(wa²) P':

    G = diag(2 P wa + η ∘ P wa² − B wa²) − (1 + Ω) ∘ S¹ − (η + Ω ∘ η') ∘ S² + 2 S³

and the rest needs only F × J × I products. P, B and one more are the only J × I arrays that carry tangents.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array, Matrix
from ..equations import characteristics
from ..equations import market as equations
from ..equations.micro import buyers
from ..problem.problem import Problem
from .algebra import NumPy
from .batches import Batch, gather
from .choose import kernel_type
from .evaluation import Demand
from .jets import Jet, inner, value_of
from .logit import LogitKernel
from .shares import Shares


def has_common_slope(problem: Problem) -> bool:
    return problem.linear_money and not problem.structure.slope_moves and kernel_type(problem) is LogitKernel


def general_worth(batch: Batch, theta: Matrix, delta: Matrix, markup: Matrix) -> Matrix:
    structure, market = batch.problem.structure, batch.market
    demand = Demand.at(structure, market, theta, delta)
    return characteristics.worth(NumPy, structure, market, theta, demand.taste, demand.chosen, markup)


def micro_buyers(batch: Batch, theta: Matrix, delta: Matrix) -> Matrix:
    structure, market = batch.problem.structure, batch.market
    if kernel_type(batch.problem) is LogitKernel:
        probability = _probabilities(batch, delta, equations.tastes(NumPy, structure, market, theta))
    else:
        probability = Demand.at(structure, market, theta, delta).chosen.probability
    return buyers(market.weights, probability, gather(batch.problem.micro_values, batch.agents))


def tuned_worth(batch: Batch, theta: Matrix, delta: Matrix, markup: Matrix) -> Matrix:
    structure, market, op = batch.problem.structure, batch.market, NumPy
    products, w, owner = market.products, batch.weights, market.firms.member.dense
    taste = equations.tastes(op, structure, market, theta)
    a = products.linear_slope[:, :1] @ op.rows(theta, structure.beta) + products.random_slope[:, :1] @ taste
    p = _probabilities(batch, delta, taste)
    margin = op.transpose(owner * markup) @ p
    b = p * (owner @ margin)
    wa = w * a
    wa2 = wa * a

    sums = p @ op.transpose(op.stack([w, wa, wa2, margin * wa]))
    shares, s1, s2 = (op.column(sums, index) for index in range(3))
    same, first, second = owner @ owner.mT, _gram(p, wa), _gram(p, wa2)
    weighted = b * wa2
    by_price = op.diagonal(2 * s1 + markup * s2 - op.row_sums(weighted) - batch.padding) - (1 + same) * first
    by_price = by_price - (markup + same * op.transpose(markup)) * second + 2 * (weighted @ op.transpose(p))
    profit_by_price = owner * (shares + markup * s1) - op.columns(sums, slice(3, sums.shape[-1]))
    adjoint = op.solve(op.transpose(by_price), profit_by_price)

    own_adjoint, count = adjoint * owner, owner.shape[-1]
    own = op.row_sums(own_adjoint)
    pulled = op.transpose(op.beside([adjoint, adjoint * markup, own_adjoint])) @ p
    plain, marked, inside = (op.rows(pulled, slice(k * count, (k + 1) * count)) for k in range(3))
    rivals = plain + a * (marked - 2 * (op.transpose(adjoint) @ b)) - margin
    # Q = P ∘ (left @ right) + λ_jj a B, and Σ_i w_i Q_ij a_i is the worth of cost.
    left = op.beside([owner, owner * markup, markup - own, -own * markup])
    right = op.stack([rivals, a * inside, np.ones_like(w), a])
    by_taste = op.stack([wa, w, w * taste])
    return (p * (left @ right)) @ op.transpose(by_taste) + own * (b @ op.transpose(by_taste * a))


def _probabilities(batch: Batch, delta: Matrix, taste: Matrix) -> Matrix:
    """The logit as one operation: dP = P ∘ e, with e = du − Σ_l P_l du_l."""
    ones, random = np.ones_like(batch.weights), batch.products.random
    p = Shares(batch, np.concatenate([ones, value_of(taste)], axis=1), value_of(delta)).probability
    if not isinstance(delta, Jet):
        return p
    left = np.concatenate(
        [delta.tangent, np.broadcast_to(random, (len(delta.tangent), *random.shape)), 1 + 0 * delta.tangent], axis=-1
    )
    mean = delta.tangent.mT @ p + ((random.mT @ p) * taste.tangent).sum(axis=-2, keepdims=True)
    right = np.concatenate([1 + 0 * mean, taste.tangent, -mean], axis=-2)
    tangent = left @ right
    tangent *= p

    def backward(z: Array, half: Array) -> Iterable[Array]:
        centred = z - (z * p).sum(axis=-2, keepdims=True)
        # The outside good has e = −ū, and its centred adjoint is −Σ_j z_j P_j.
        outside = -(z * p).sum(axis=-2, keepdims=True) * (1 - p.sum(axis=-2, keepdims=True))
        change = left @ right
        change *= centred
        half += 0.5 * (inner(change, tangent) + inner(mean * outside, mean))
        centred *= p
        return centred.sum(axis=-1, keepdims=True), random.mT @ centred

    return Jet(p, tangent, delta.tape, [delta, taste], backward)


def _gram(p: Matrix, weights: Matrix) -> Matrix:
    """P diag(weights) P', using its symmetry."""
    if not isinstance(p, Jet):
        return (p * weights) @ p.mT
    x, dx, v, dv = p.value, p.tangent, weights.value, weights.tangent
    scaled = x * v
    half_change = dx @ scaled.mT
    moved = np.flatnonzero(dv.any(axis=(1, 2, 3)))
    half_change[moved] += 0.5 * (x * dv[moved]) @ x.mT

    def backward(z: Array, half: Array) -> Iterable[Array]:
        both = z + z.mT
        pulled, spread = both @ x, both @ dx
        spread *= 0.5 * v
        spread[moved] += pulled * dv[moved]
        half += inner(spread, dx)
        return pulled * v, 0.5 * (pulled * x).sum(axis=-2, keepdims=True)

    return Jet(scaled @ x.mT, half_change + half_change.mT, p.tape, [p, weights], backward)
