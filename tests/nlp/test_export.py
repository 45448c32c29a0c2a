"""`to_casadi`: plain CasADi that solves to `estimate`'s answer, anywhere, and that a user can extend."""

import json
import subprocess
import sys

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpec_demand import InputError, estimate, simulate, to_casadi
from tests.economies import MODELS, demand_model, economy, supply_model
from tests.nlp.test_full_forms import SMALL, case

ELSEWHERE = """
import json, sys
sys.modules["mpec_demand"] = None  # Importing it would now fail.
import casadi
answers = {}
for name, arguments in json.load(open("arguments.json")).items():
    solver = casadi.nlpsol("s", "ipopt", casadi.Function.load(name + ".nlp"), {"ipopt.print_level": 0})
    found = solver(**arguments)
    theta = casadi.Function.load(name + ".theta")(found["x"])
    answers[name] = [solver.stats()["return_status"], float(found["f"]), theta.full().ravel().tolist()]
json.dump(answers, open("answers.json", "w"))
"""


def solve(program, nlp=None, options=None, **arguments):
    solver = casadi.nlpsol("s", "ipopt", nlp or program.nlp, options or {"print_time": False, "ipopt.print_level": 0})
    found = solver(**program.arguments | arguments)
    assert solver.stats()["success"]
    return found


def values(nlp, found, expressions):
    return casadi.Function("values", [nlp["x"]], [casadi.vertcat(*expressions)])(found["x"]).full().ravel()


def test_saved_programs_solve_where_the_package_is_not_imported(tmp_path):
    made = simulate("characteristics", markets=40)
    absorbed = {
        "demand__linear": "0 + prices + x + y",
        "demand__absorb": "firm_ids",
        "demand__sigma__y": {"fixed": 0.7},
    }
    problems = {
        "demand": (demand_model(**absorbed), *economy()),
        "nests": (supply_model(demand__nests="nest", demand__rho=0.1), *SMALL),
        "chosen": (made.model, made.products, made.agents),
    }
    arguments = {}
    for name, problem in problems.items():
        program = to_casadi(*problem, warm_start=False)
        nlp, arguments[name] = program.nlp, {key: values.tolist() for key, values in program.arguments.items()}
        whole = casadi.Function("nlp", [nlp["x"], casadi.MX(0, 1)], [nlp["f"], nlp["g"]], ["x", "p"], ["f", "g"])
        whole.save(str(tmp_path / f"{name}.nlp"))
        casadi.Function("theta", [nlp["x"]], [casadi.vertcat(*program.theta.values())]).save(
            str(tmp_path / f"{name}.theta")
        )
    (tmp_path / "arguments.json").write_text(json.dumps(arguments))
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True, capture_output=True)
    for name, (status, objective, theta) in json.loads((tmp_path / "answers.json").read_text()).items():
        expected = estimate(problems[name][0].override({"gmm.steps": 1}), *problems[name][1:])
        assert (status, objective) == ("Solve_Succeeded", pytest.approx(expected.objective, rel=1e-5))
        assert_allclose(theta, expected.params, rtol=1e-4)


@pytest.mark.parametrize("name", ["micro", "cue", "least squares, absorbed", "two stages", "sandor"])
def test_every_estimator(name):
    model, *data = case(name)
    model = model if name == "cue" else model.override({"gmm.steps": 1})
    program, expected = to_casadi(model, *data, warm_start=False), estimate(model, *data)
    found = solve(program, options=program.options)
    assert list(program.theta) == list(expected.params.index)
    assert_allclose(values(program.nlp, found, program.theta.values()), expected.params, rtol=1e-5)
    assert float(found["f"]) == pytest.approx(expected.objective, abs=1e-7)


def test_by_default_it_starts_where_ipopts_own_options_cannot_run_away():
    program = to_casadi(MODELS / "nevo_nested.toml")
    assert float(solve(program)["f"]) == pytest.approx(41.183647)


def test_bounds_constraints_and_variables_are_in_the_users_units_and_order():
    model = supply_model(
        gmm__steps=1, constraints=["sigma[x] == sigma[y]", "beta[x] >= 1.2"], supply__gamma__w__upper=0.3
    )
    program, expected = to_casadi(model, *SMALL), estimate(model, *SMALL)
    found = solve(program)
    assert_allclose(values(program.nlp, found, program.theta.values()), expected.params, rtol=1e-4)
    for name, variable in program.variables.items():
        assert_allclose(values(program.nlp, found, [variable]), expected.products[name], rtol=1e-4)


def test_a_constraint_on_markups_is_the_matching_one_on_the_price_coefficient():
    """In a logit, each markup is 1 / (−α (1 − the firm's share)), so the mean markup fixes α."""
    products, model = SMALL[0], supply_model(demand__sigma={}, demand__pi={}, gmm__steps=1)
    program = to_casadi(model, products)
    nlp = program.nlp | {
        "g": casadi.vertcat(program.nlp["g"], casadi.sum1(program.variables["markup"]) / len(products))
    }
    limits = {key: np.append(program.arguments[key], 0.4) for key in ("lbg", "ubg")}
    alpha = -(1 / (1 - products.groupby(["market_ids", "firm_ids"])["shares"].transform("sum"))).mean() / 0.4
    expected = estimate(model.override({"demand.beta.prices.fixed": alpha}), products)
    assert_allclose(values(nlp, solve(program, nlp, **limits), program.theta.values()), expected.params, rtol=1e-5)


def test_a_market_too_large_for_the_full_form_is_refused():
    made = simulate(markets=1, products=1200, consumers=5, intercept=-6)
    with pytest.raises(InputError, match="limited to 1,000 products"):
        to_casadi(made.model, made.products, made.agents)
