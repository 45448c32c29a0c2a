"""`CharacteristicMoments.integrals`, tuned for Bertrand and a logit whose price slope a_i is common to all products.

With B_ij = P_ij m_i,f(j), every J × J matrix is then made of three weighted products, S¹ = P diag(wa) P',
S² = P diag(wa²) P' and S³ = B diag(wa²) P':

    G = diag(2 P wa + η ∘ P wa² − B wa²) − (1 + Ω) ∘ S¹ − (η + Ω ∘ η') ∘ S² + 2 S³

and the rest needs only F × J × I products. P, B and one more are the only J × I arrays that carry tangents.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array, Tensor
from ..equations.algebra import column, stack
from ..equations.characteristics import CharacteristicMoments
from ..equations.moments import Moments
from ..problem.problem import Problem
from .batches import Batch
from .jets import Jet, inner
from .logit import is_plain_logit
from .numpy_algebra import NumPy
from .shares import probabilities


def serves(problem: Problem, moments: Moments) -> bool:
    common = type(moments) is CharacteristicMoments and not moments.changes_slope
    return common and problem.linear_money and is_plain_logit(problem)


def marginal_profits(batch: Batch, theta: Tensor, delta: Tensor, markup: Tensor) -> Tensor:
    structure, market, op = batch.problem.structure, batch.market, NumPy
    products, w, owner = market.products, batch.weights, market.firms[0].member.dense
    taste = structure.tastes.coefficients(market, theta)
    a = products.linear_slope[:, :1] @ op.rows(theta, structure.beta) + products.random_slope[:, :1] @ taste
    p = probabilities(batch, delta, taste)
    margin = op.transpose(owner * markup) @ p
    b = p * (owner @ margin)
    wa = w * a
    wa2 = wa * a

    sums = p @ op.transpose(stack(op, [w, wa, wa2, margin * wa]))
    shares, s1, s2 = (column(op, sums, index) for index in range(3))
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
    # Q = P ∘ (left @ right) + λ_jj a B, and Σ_i w_i Q_ij a_i is the marginal profit from cost.
    left = op.beside([owner, owner * markup, markup - own, -own * markup])
    right = stack(op, [rivals, a * inside, np.ones_like(w), a])
    by_taste = stack(op, [wa, w, w * taste])
    return (p * (left @ right)) @ op.transpose(by_taste) + own * (b @ op.transpose(by_taste * a))


def _gram(p: Tensor, weights: Tensor) -> Tensor:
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
