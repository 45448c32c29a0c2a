"""Each operation on jets, and random chains of them, against finite differences of the same code on arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from mpec_demand.kernels.jets import Jet, Tape
from mpec_demand.kernels.numpy_algebra import Blocks, NumPy, cholesky

op, RNG = NumPy, np.random.default_rng(0)
DATA = RNG.uniform(0.5, 1.5, (2, 3, 3))
BLOCKS = Blocks(sparse.block_diag(list(DATA), format="csr"), 2)
OPERATIONS = {  # Of two positive stacks of 3 × 3 matrices, to another.
    "add": lambda x, y: x + y + 1 + DATA,
    "subtract": lambda x, y: 9 - x - y - -x - 0.5,
    "multiply": lambda x, y: 0.5 * x * y * DATA,
    "divide": lambda x, y: x / y / 2 + 1 / x + DATA / y,
    "power": lambda x, y: x**2 + y**-0.5 + x**1 + y**0,
    "matmul": lambda x, y: (x @ y + DATA @ x + y @ DATA + BLOCKS @ x) / 9,
    "functions": lambda x, y: op.exp(-x) + op.log(2 + y) + op.log1p(x) + op.sqrt(y) * op.arcsinh(x),
    "broadcast": lambda x, y: op.column_sums(x) * op.row_sums(y) / 9 + op.rows(x, slice(1, 2)),
    "thin matmul": lambda x, y: op.columns(x, slice(0, 1)) @ op.rows(y, slice(0, 1)) + x @ op.columns(y, slice(2, 3)),
    "arrange": lambda x, y: (
        op.transpose(x) + op.beside([op.columns(x, slice(0, 1)), DATA[..., :1], op.columns(y, slice(1, 2))])
    ),
    "diagonal": lambda x, y: op.diagonal(op.diagonal_of(x)) * y + y,
    "solve": lambda x, y: (
        3 + op.solve(x / (1 + x) + 5 * np.eye(3), y / (1 + y)) + op.solve(DATA + 5 * np.eye(3), y / 9)
    ),
}


def assert_derivatives(function, values, seed=0):
    rng, tape, step = np.random.default_rng(seed), Tape(), 1e-4
    jets = [Jet(value, rng.normal(size=(3, *value.shape)), tape) for value in values]
    found = function(*jets)
    weights = rng.normal(size=found.shape)
    gradients, curvature = tape.sweep([(found, weights)], jets)

    def at(move):
        return function(*(jet.value + np.tensordot(step * move, jet.tangent, 1) for jet in jets))

    units, size = np.eye(3), 1 + np.abs(found.value).max() + np.abs(curvature).max()
    slopes = np.array([(at(a) - at(-a)) / (2 * step) for a in units])
    second = [[np.sum(weights * (at(a + b) - at(a - b) - at(b - a) + at(-a - b))) for b in units] for a in units]
    assert_allclose(found.value, at(np.zeros(3)))
    assert_allclose(found.tangent, slopes, atol=1e-6 * size)
    pulled = sum((jet.tangent * each).reshape(3, -1).sum(axis=1) for jet, each in zip(jets, gradients, strict=True))
    assert_allclose(pulled, (slopes * weights).reshape(3, -1).sum(axis=1), atol=1e-5 * size)
    assert_allclose(curvature, np.array(second) / (4 * step**2), atol=1e-5 * size)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    assert_derivatives(OPERATIONS[name], RNG.uniform(0.5, 1.5, (2, 2, 3, 3)))


@given(st.lists(st.sampled_from(list(OPERATIONS)), min_size=2, max_size=4), st.integers(0, 99))
def test_chains_that_reuse_their_results(names, seed):
    def chain(x, y):
        for name in names:
            x, y = 1 + op.arcsinh(OPERATIONS[name](x, y)) ** 2 / 4, x
        return x * y

    assert_derivatives(chain, np.random.default_rng(seed).uniform(0.5, 1.5, (2, 2, 3, 3)), seed)


def test_cholesky():
    assert_derivatives(lambda x: cholesky(op.transpose(x) @ x), [RNG.normal(size=(6, 3))])
    assert np.isnan(cholesky(-np.eye(2))).all()


def test_an_input_that_the_output_ignores_has_no_gradient():
    tape = Tape()
    x, y = (Jet(np.ones((2, 1)), np.ones((1, 2, 1)), tape) for _ in range(2))
    (by_x, by_y), curvature = tape.sweep([(x * x, np.ones((2, 1))), (np.ones((2, 1)), np.ones((2, 1)))], [x, y])
    assert (by_x.tolist(), by_y.tolist(), curvature.tolist()) == ([[2], [2]], [[0], [0]], [[4]])
