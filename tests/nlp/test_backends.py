"""One list of problems on every back end. None is skipped: the test command installs them all."""

import sys
from functools import cache

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

from mpec_demand import ConvergenceWarning, InputError, estimate, load, simulate, solve_pyomo, to_pyomo
from mpec_demand.inputs.expression import FUNCTIONS
from tests.economies import MODELS, demand_model, economy, supply_model

SMALL = economy(1, 12, 7, 8)


@cache
def problem(name):
    if name == "characteristics":
        made = simulate("characteristics", markets=15)
        fixed = {f'supply.gamma."{term}".fixed': made.truth[f"gamma[{term}]"] for term in ("log(x)", "xi", "log(x):xi")}
        simple = {
            "characteristics.instruments": ["w", "x"],
            "characteristics.cost_instruments": "listed",
            "gmm.steps": 1,
        }
        return (
            made.model.override(fixed | simple | {"integration.size": 2}),
            made.products,
            made.agents.iloc[::2].eval("weights = 2 * weights"),
        )
    models = {
        "demand": demand_model(),
        "supply": supply_model(gmm__steps=1),
        "nested, constrained": demand_model(
            demand__nests="nest", demand__rho=0.1, constraints=["sigma[x] == 1.2 * sigma[y]", "rho >= 0.2"]
        ),
    }
    return models[name], *SMALL


@cache
def solved(name, backend="casadi", form="condensed"):
    model, *data = problem(name)
    return estimate(model.override({"solver": {"backend": backend, "form": form}}), *data)


@pytest.mark.parametrize(
    ("backend", "form"), [("casadi", "full"), ("cyipopt", "full"), ("cyipopt", "condensed"), ("pyomo", "full")]
)
@pytest.mark.parametrize("name", ["demand", "supply", "characteristics", "nested, constrained"])
def test_back_ends_agree(name, backend, form):
    result, expected = solved(name, backend, form), solved(name)
    assert result.converged
    assert result.iterations > 0
    assert_allclose([result.params, result.std_errors], [expected.params, expected.std_errors], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("backend", ["casadi", "cyipopt", "pyomo"])
def test_options_reach_ipopt(backend):
    with pytest.warns(ConvergenceWarning):
        assert not estimate(demand_model(solver={"backend": backend, "ipopt": {"max_iter": 0}}), *SMALL).converged
    with pytest.raises(InputError, match="solver.ipopt.*no_such_option"):
        estimate(demand_model(solver={"backend": backend, "ipopt": {"no_such_option": 1}}), *SMALL)


@pytest.mark.parametrize("backend", ["cyipopt", "pyomo"])
def test_a_missing_back_end_gives_the_install_command(backend, monkeypatch):
    monkeypatch.setitem(sys.modules, backend, None)
    with pytest.raises(InputError, match=f"pip install {backend}"):
        estimate(demand_model(solver__backend=backend), *SMALL)


@pytest.mark.parametrize("method", ["mpec", "nfp"])
def test_an_equality_constraint_is_the_same_as_substituting_it(method):
    products, agents = economy(price_tastes=False)
    model = demand_model(gmm__steps=1, demand__endogenous=["prices", "x", "y"], solver__method=method)
    tied = estimate(model.override({"constraints": "beta[x] == 2 * beta[y]"}), products, agents)
    merged = estimate(model.override({"demand.linear": "1 + prices + I(2 * x + y)"}), products, agents)
    assert_allclose(
        [tied.params.drop("beta[x]"), tied.std_errors.drop("beta[x]")], [merged.params, merged.std_errors], rtol=1e-6
    )
    assert tied.j_test.df == merged.j_test.df


@pytest.mark.parametrize(("using", "log"), [("casadi", casadi.log), ("pyomo", pyo.log)])
def test_inequalities_in_casadi_or_pyomo(using, log, tmp_path):
    data, model = economy(price_tastes=False), demand_model(gmm__steps=1)
    rule = lambda p: [-log(p["sigma[x]"] / 2) * 3 <= 0.0, p["beta[x]"] ** 2 - p["beta[y]"] <= 100]  # noqa: E731
    result = estimate(model.constrain(rule, using), *data)
    assert_allclose(result.params, estimate(model.override({"demand.sigma.x.fixed": 2}), *data).params, rtol=1e-6)
    assert any(warning.startswith("Binding") for warning in result.warnings)
    result.save(tmp_path)
    assert load(tmp_path).model == result.model


def test_constraints_that_cannot_hold_are_not_convergence():
    with pytest.warns(ConvergenceWarning, match="could not be met"):
        estimate(demand_model(constraints=["sigma[x] == 1", "sigma[x] >= 2"]), *SMALL)


def test_the_pyomo_model_can_be_extended_solved_and_written(tmp_path):
    model = demand_model(gmm__steps=1)
    program = to_pyomo(model, *SMALL)
    assert len(program.shares) == len(program.delta) == len(SMALL[0])
    program.mine = pyo.Constraint(expr=program.theta["sigma[x]"] == program.theta["sigma[y]"])
    assert solve_pyomo(program) == "Solve_Succeeded"
    expected = estimate(model.override({"constraints": "sigma[x] == sigma[y]"}), *SMALL)
    assert_allclose([program.theta[name].value for name in expected.params.index], expected.params, rtol=1e-6)
    assert pyo.value(program.objective) == pytest.approx(expected.objective)
    program.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").read_text().startswith("g3")


def test_pyomo_refuses_what_it_cannot_build():
    with pytest.raises(InputError, match="the limit is"):
        to_pyomo(MODELS / "blp.toml")


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_works_in_a_constraint_with_pyomo(function):
    bound = float(getattr(np, function)(0.25))
    model = demand_model(demand__sigma={"x": {"fixed": 1}}, gmm__steps=1, solver__backend="pyomo")
    result = estimate(model.override({"constraints": f"{function}(beta[x]) == {bound!r}"}), *SMALL)
    assert result.converged and result.iterations
    assert result.params["beta[x]"] == pytest.approx(0.25)


@pytest.fixture
def toy():
    """Its minimum is at x = 3."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5, bounds=(-500, 500))
    model.objective = pyo.Objective(expr=(model.x - 3) ** 2)
    model.limit = pyo.Constraint(expr=model.x <= 400)
    return model


@pytest.mark.parametrize(
    ("name", "start", "answer"), [("asinh", 0, -200), ("asinh", 1, 1e-3), ("acosh", 2, 7), ("atanh", 0, -0.9)]
)
def test_inverse_hyperbolic_functions_in_a_users_constraint(toy, name, start, answer):
    toy.x.value, function = start, getattr(pyo, name)
    toy.mine = pyo.Constraint(expr=function(toy.x) == function(answer))
    assert (solve_pyomo(toy), toy.x.value) == ("Solve_Succeeded", pytest.approx(answer, rel=1e-6))


def test_pyomo_maximises_and_takes_a_fixed_integer(toy):
    toy.objective.deactivate()
    toy.count = pyo.Var(domain=pyo.Integers)
    toy.count.fix(4)
    toy.profit = pyo.Objective(expr=toy.count * toy.x - toy.x**2, sense=pyo.maximize)
    assert (solve_pyomo(toy), toy.x.value) == ("Solve_Succeeded", pytest.approx(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m.x, "domain", pyo.Binary), "discrete variable x"),
        (lambda m: m.objective.deactivate(), "one active objective.* none"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.x)), "objective, other"),
        (lambda m: m.limit.set_value(pyo.Expr_if(m.x <= 1, m.x, m.x**2) <= 2), "cannot take .* If-then-else"),
    ],
)
def test_what_ipopt_would_get_wrong_is_refused(toy, change, message):
    change(toy)
    with pytest.raises(InputError, match=message):
        solve_pyomo(toy)
    assert toy.x.value == 0.5
