"""Sums over products and consumers of changes in utility, by matrix products alone.

Along direction p, utility (or its price slope) changes by

    z^p_ij = rows[j, p] + features[j, k(p)] · draws[p, i]

so no products × consumers × directions array is ever formed. Every array has a leading axis of B markets or firms:
M is B × J × I, weights are B × 1 × I, and results are B × J × P or B × P × I.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Directions:
    rows: Array
    """B × J × P."""
    features: Array
    """B × J × K."""
    draws: Array
    """B × Q × I, for the Q directions that differ between consumers."""
    varied: Array
    """Which Q of the P directions those are."""
    feature_of: Array
    """k(p) for each of them."""

    def _moments(self, m: Array, weights: Array) -> tuple[Array, Array]:
        """Σ_i w_i M_ij, and Σ_i w_i M_ij features[j, k(p)] draws[p, i]."""
        sums = m @ np.concatenate([weights, self.draws * weights], axis=1).mT
        return sums[..., :1], sums[..., 1:] * self.features[..., self.feature_of]

    def over_consumers(self, m: Array, weights: Array) -> Array:
        """Σ_i w_i M_ij z^p_ij."""
        total, varied = self._moments(m, weights)
        result = self.rows * total
        result[..., self.varied] += varied
        return result

    def over_products(self, m: Array, scale: Array | None = None) -> Array:
        """Σ_j scale_j M_ij z^p_ij."""
        count = self.rows.shape[-1]
        left = np.concatenate([self.rows, self.features], axis=-1)
        sums = (left if scale is None else left * scale).mT @ m
        for slot, (direction, feature) in enumerate(zip(self.varied, self.feature_of, strict=True)):
            sums[:, direction] += sums[:, count + feature] * self.draws[:, slot]
        return sums[:, :count]

    def pair(self, m: Array, weights: Array, other: "Directions") -> Array:
        """Σ_ij w_i M_ij z^p_ij y^q_ij, where y is `other`. P × P, summed over the leading axis too."""
        total, theirs = other._moments(m, weights)
        ours = theirs if other is self else self._moments(m, weights)[1]
        result = product_inner(self.rows * total, other.rows)
        result[:, other.varied] += product_inner(self.rows, theirs)
        result[self.varied] += product_inner(ours, other.rows)
        for feature in np.unique(self.feature_of):
            # With itself the result is symmetric, so half of the pairs of features suffice.
            first = feature if other is self else 0
            left, right = np.flatnonzero(self.feature_of == feature), np.flatnonzero(other.feature_of >= first)
            crossed = (other.features[..., first:] * self.features[..., feature, None]).mT @ m
            spread = crossed[:, other.feature_of[right] - first]
            spread *= other.draws[:, right]
            block = consumer_inner(self.draws[:, left] * weights, spread)
            result[self.varied[left, None], other.varied[right]] += block
            if other is self:
                later = other.feature_of[right] > feature
                result[self.varied[right[later], None], self.varied[left]] += block[:, later].T
        return result


def product_inner(a: Array, b: Array) -> Array:
    """Σ_j a_jp b_jq."""
    rows = a.shape[0] * a.shape[1]
    return a.reshape(rows, -1).T @ b.reshape(rows, -1)


def consumer_inner(a: Array, b: Array) -> Array:
    """Σ_i a_pi b_qi."""
    return (a @ b.mT).sum(axis=0)
