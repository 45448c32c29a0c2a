import contextlib

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mpec_demand import InputError
from mpec_demand.inputs.table import Table
from mpec_demand.problem.design import formula_terms, matrix

FRAME = pd.DataFrame({"a": [1.0, 2, 3], "b": [0.5, 1.5, 2.5], "g": ["x", "y", "z"], "prix du café": [4.0, 5, 7]})
TABLE = Table(FRAME, "the data")


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("a + b", ["1", "a", "b"]),
        ("0 + a", ["a"]),
        ("a - 1", ["a"]),
        ("a * b", ["1", "a", "b", "a:b"]),
        ("0 + (a + b):log(a) + log(a):a", ["a:log(a)", "b:log(a)"]),
        ("1 + C(g)", ["1", "C(g)[y]", "C(g)[z]"]),
        ("0 + C(g)", ["C(g)[x]", "C(g)[y]", "C(g)[z]"]),
        ("0 + a + a:C(g)", ["a", "a:C(g)[y]", "a:C(g)[z]"]),
        ("0 + I(1 / a) + `prix du café`", ["I(1 / a)", "prix du café"]),
    ],
)
def test_terms(formula, labels):
    assert [term.label for term in formula_terms(formula, TABLE, "test")] == labels


@pytest.mark.parametrize(
    "formula",
    [
        "1 + C(a):C(b)",
        "1 + C(a) * C(b)",
        "0 + C(a):C(b) + C(b):C(c)",
        "1 + C(c) + C(a):C(b)",
        "1 + C(a):C(b):C(c)",
        "1 + x + x:C(a):C(b)",
        "1 + C(a):C(b) + C(a):C(c) + C(b):C(c)",
    ],
)
@pytest.mark.parametrize("empty_cells", [False, True])
def test_interactions_of_dummies_have_full_rank_and_patsys_span(formula, empty_cells):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(0, 3, (300, 3)), columns=list("abc")).assign(x=random.normal(size=300))
    frame = frame[frame["a"] != frame["b"]] if empty_cells else frame
    table = Table(frame, "the data")
    ours, theirs = matrix(formula_terms(formula, table, "test"), table), patsy.dmatrix(formula, frame)
    ranks = [np.linalg.matrix_rank(columns) for columns in (ours, theirs, np.hstack([ours, theirs]))]
    assert ranks == [ours.shape[1]] * 3


def test_the_first_cell_is_the_base_unless_the_model_fixes_another():
    table = Table(pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}), "the data")
    cells = [f"C(a)[{a}]:C(b)[{b}]" for a in "01" for b in "01"]
    for fixed, expected in (((), cells[1:]), ([cells[2]], cells)):
        assert [term.label for term in formula_terms("C(a):C(b)", table, "test", fixed=fixed)] == ["1", *expected]


def test_values():
    terms = formula_terms("0 + I(-a ** 2 + 2 ^ b) + I(a >= 2) + I(g != 'y') + A:`Prix du Café`", TABLE, "test")
    a, b = FRAME["a"], FRAME["b"]
    assert_allclose(matrix(terms, TABLE).T, [-(a**2) + 2**b, [0, 1, 1], [1, 0, 1], [4, 10, 21]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(__import__('os').getcwd())", "not a function that is allowed"),
        ("I(a.__class__)", "no column 'a.__class__'"),
        ("lgo(a)", "Did you mean 'log'"),
        ("a / b", r"inside I\(...\)"),
        ("prix du café", "backticks"),
        ("a +", "it ends where"),
        ("g", r"write C\(g\)"),
        ("I(g == 'q')", "never 'q'"),
        ("I(" + "(" * 5000 + "a" + ")" * 5001, "limit of 20"),
        ("I(" + "-" * 5000 + "a)", "limit of 60"),
        ("I(" + "a + " * 5000 + "a)", "limit of 60"),
        ("*".join(f"(a + I(b + {k}))" for k in range(30)), "limit of 5,000"),
        ("I(9 ** 9 ** 9 ** 9)", "not a finite number"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        matrix(formula_terms(formula, TABLE, "test"), TABLE)


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+*/"), inner),
        st.builds("{}({})".format, st.sampled_from(["sqrt", "log1p", "arcsinh", "abs"]), inner),
        st.builds("exp(-sqrt({}))".format, inner),
        st.builds("({}) ** {}".format, inner, st.sampled_from(["2", "-0.5", "b"])),
    ),
    max_leaves=5,
)


@given(ARITHMETIC)
def test_values_and_derivatives_match_numpy(text):
    def reference(a):
        names = {name: getattr(np, name) for name in ("sqrt", "log1p", "arcsinh", "abs", "exp")}
        return eval(text, names | {"a": a, "b": FRAME["b"].to_numpy()}) + 0 * a

    (term,), a = formula_terms(f"0 + I({text})", TABLE, "test"), FRAME["a"].to_numpy()
    value, slope = matrix([term, term.derivative("a")], TABLE).T
    assert_allclose(value, reference(a), rtol=1e-12)
    assert_allclose(slope, (reference(a + 1e-6) - reference(a - 1e-6)) / 2e-6, rtol=1e-5, atol=1e-7 * value.max())


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"ab01g()+-*/:^`'<., ", "I(", "C(", "log(", "**", "==", "1e999", "é"]), max_size=12))
def test_any_text_is_read_or_refused(pieces):
    with contextlib.suppress(InputError):
        assert np.isfinite(matrix(formula_terms("".join(pieces), TABLE, "test"), TABLE)).all()
