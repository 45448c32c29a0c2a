"""The further estimators and tests, against direct calculations from `evaluate`'s ξ."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from mpec_demand import ConvergenceWarning, InputError, build_instruments, estimate, evaluate, linear_iv, simulate
from tests.economies import demand_model, economy, supply_model

PRODUCTS, AGENTS = economy(price_tastes=False)
X = np.column_stack([np.ones(len(PRODUCTS)), PRODUCTS[["prices", "x", "y"]]])
Z = np.column_stack([X[:, [0, 2, 3]], PRODUCTS.filter(like="demand_instruments")])
ONE_SIGMA = demand_model(demand__sigma__y={"fixed": 0.8}, gmm__steps=1)


def delta(sigma):
    return evaluate(ONE_SIGMA.override({"demand.sigma.x": float(sigma)}), PRODUCTS, AGENTS).products["delta"].to_numpy()


def argmin(objective):
    return optimize.minimize_scalar(objective, bounds=(0.4, 1.8), options={"xatol": 1e-7}).x


@pytest.mark.parametrize("covariance", ["robust", "clustered", "unadjusted"])
@pytest.mark.parametrize("method", ["mpec", "nfp"])
def test_continuously_updated_gmm(covariance, method):
    result = estimate(
        ONE_SIGMA.override({"gmm": {"estimator": "cue", "covariance": covariance}, "solver.method": method}),
        PRODUCTS,
        AGENTS,
    )

    def objective(beta, mean_utility):
        xi = mean_utility - X @ beta
        moments = pd.DataFrame(Z * xi[:, None])
        centred = (
            (moments - moments.mean())
            .groupby(PRODUCTS["clustering_ids"].to_numpy() if covariance == "clustered" else moments.index)
            .sum()
        )
        spread = xi.var() * Z.T @ Z if covariance == "unadjusted" else centred.T @ centred
        return moments.sum() @ np.linalg.solve(spread, moments.sum())

    beta, sigma = result.params.to_numpy()[:4], result.params["sigma[x]"]
    assert result.converged
    assert result.objective == pytest.approx(objective(beta, at := delta(sigma)))
    for step in (1e-3, -1e-3):
        assert all(objective(beta + step * unit, at) > result.objective for unit in np.eye(4))
        assert objective(beta, delta(sigma + step)) > result.objective


def test_least_squares():
    result = estimate(ONE_SIGMA.override({"gmm.estimator": "least-squares"}), PRODUCTS, AGENTS)
    sigma = argmin(lambda value: np.linalg.lstsq(X, delta(value))[1][0])
    assert_allclose(result.params[:5], [*np.linalg.lstsq(X, delta(sigma))[0], sigma], rtol=1e-5)


def test_separate_instruments_for_the_linear_parameters():
    result = estimate(
        ONE_SIGMA.override({"demand.linear_instruments": ["w", "v"], "demand.instruments": "demand_instruments[0-8]"}),
        PRODUCTS,
        AGENTS,
    )
    own = np.column_stack([X[:, [0, 2, 3]], PRODUCTS[["w", "v"]]])
    fitted, basis = own @ np.linalg.lstsq(own, X)[0], np.linalg.qr(np.column_stack([own, Z[:, 3:12]]))[0]

    def errors(sigma):
        return (mean_utility := delta(sigma)) - X @ np.linalg.lstsq(fitted, mean_utility)[0]

    sigma = argmin(lambda value: ((basis.T @ errors(value)) ** 2).sum())
    assert_allclose(result.params[:5], [*np.linalg.lstsq(fitted, delta(sigma))[0], sigma], rtol=1e-5)
    assert result.objective == pytest.approx(((basis.T @ errors(sigma)) ** 2).sum())
    # The estimator solves these five equations, so its sandwich can be built from them.
    slope, change = (
        (delta(sigma + 1e-5) - delta(sigma - 1e-5)) / 2e-5,
        (errors(sigma + 1e-5) - errors(sigma - 1e-5)) / 2e-5,
    )
    weights = basis @ (basis.T @ change)
    instruments = np.column_stack([fitted, weights - fitted @ np.linalg.solve(X.T @ fitted, X.T @ weights)])
    influence = np.linalg.solve(instruments.T @ np.column_stack([-X, slope]), instruments.T) * errors(sigma)
    assert_allclose(result.std_errors[:5], np.linalg.norm(influence, axis=1), rtol=1e-3)


@pytest.mark.parametrize(("form", "method"), [("linear", "mpec"), ("log", "nfp")])
def test_sandor_solves_its_moment_conditions(form, method):
    made = simulate("sandor", seed=0)
    result = estimate(made.model.override({"sandor.form": form, "solver.method": method}), made.products)
    data, (constant, alpha, beta, sigma) = made.products, result.params
    costs = np.column_stack([np.ones(100), data["x"] ** 2, data["z"]])
    link = np.exp if form == "log" else np.positive
    price = link(
        costs
        @ optimize.least_squares(lambda g: link(costs @ g) - data["prices"], np.zeros(3), xtol=1e-14, ftol=1e-14).x
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    odds = np.exp(
        (constant + alpha * price + beta * data["x"].to_numpy())[:, None] + sigma * np.outer(data["x"], nodes)
    )
    choices, weights = odds / (1 + odds.sum(axis=0)), weights / weights.sum()
    by_sigma = choices * (data[["x"]].to_numpy() - data["x"].to_numpy() @ choices) @ (weights * nodes)
    slope = np.linalg.solve(np.diag(choices @ weights) - choices * weights @ choices.T, by_sigma)
    assert result.converged
    assert_allclose(np.column_stack([costs[:, 0], price, data["x"], slope]).T @ result.products["xi"], 0, atol=1e-5)


def test_a_small_version_of_sandors_study():
    runs = [
        estimate(made.model, made.products).params for made in (simulate("sandor", seed=seed) for seed in range(20))
    ]
    table = pd.DataFrame(runs)
    assert ((table.mean() - [-3, -1, 6, 3]).abs() < 3 * table.sem()).all()


def test_a_small_version_of_gandhi_and_houdes_study():
    settings = {"differentiation": {}, "market": {"demand.build": {"kind": "market", "of": ["1", "prices", "x"]}}}
    settings["least squares"] = {"gmm.estimator": "least-squares"}
    made = [simulate("gandhi-houde", seed=seed) for seed in range(20)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = {
            name: [estimate(each.model.override(own), each.products) for each in made] for name, own in settings.items()
        }
    errors = pd.DataFrame({name: [fit.params["sigma[x]"] - 2 for fit in own] for name, own in fits.items()})
    assert abs(errors["differentiation"].median()) < 0.15 < -errors["least squares"].median()
    assert errors["market"].std() > 1.5 * errors["differentiation"].std()
    weak = {name: sum("plain logit" in " ".join(fit.warnings) for fit in own) for name, own in fits.items()}
    assert weak["differentiation"] == 0 < weak["market"]


@pytest.mark.parametrize("bertrand", [False, True])
def test_the_iia_test_is_a_wald_test_in_the_logit_regression(bertrand):
    made = simulate("gandhi-houde", endogenous_prices=bertrand, markets=25, products=20)
    columns = build_instruments(made.model, made.products)
    data = made.products.join(columns.set_axis([f"z{k}" for k in range(columns.shape[1])], axis=1))
    data["y"] = np.log(data["shares"] / (1 - data.groupby("market_ids")["shares"].transform("sum")))
    tested = [f"z{k}" for k in range(columns.shape[1])]
    if bertrand:
        known = np.column_stack([np.ones(len(data)), data[["x", "w"]]])
        data[tested] -= known @ np.linalg.lstsq(known, data[tested])[0]
    instrumented = {"endogenous": "prices", "instruments": "w"} if bertrand else {}
    fit = linear_iv(data, "y", "1 + prices + x + " + " + ".join(tested), **instrumented)
    wald = fit.params[tested] @ np.linalg.solve(fit.covariance.loc[tested, tested], fit.params[tested])
    test = estimate(made.model, made.products).tests["iia"]
    assert (test.statistic, test.df) == (pytest.approx(wald, rel=1e-5), len(tested))


def test_the_first_stage_of_a_sigma_is_the_usual_f():
    model = ONE_SIGMA.override({"gmm.covariance": "unadjusted"})
    test = evaluate(model, PRODUCTS, AGENTS).tests["first_stage sigma[x]"]
    slope = (delta(0.8 + 1e-5) - delta(0.8 - 1e-5)) / 2e-5
    short, long = (np.linalg.lstsq(columns, slope)[1][0] for columns in (Z[:, :3], Z))
    assert test.statistic / test.df == pytest.approx((short - long) / 12 / (long / (len(Z) - 15)), rel=1e-5)


def test_linear_iv_for_a_homogeneous_good():
    rng = np.random.default_rng(0)
    wage, income, shock = rng.normal(size=(3, 200))
    price = np.exp(wage + 0.5 * shock)
    data = {"quantity": np.exp(1 - 2 * np.log(price) + income + shock), "price": price, "wage": wage, "income": income}
    fit = linear_iv(data, "log(quantity)", "1 + log(price) + income", endogenous="price", instruments="wage")
    x, z = (np.column_stack([np.ones(200), column, income]) for column in (np.log(price), wage))
    weights = np.linalg.solve(z.T @ x, z.T)
    assert_allclose(fit.params, weights @ np.log(data["quantity"]))
    assert_allclose(fit.std_errors, np.linalg.norm(weights * fit.residuals.to_numpy(), axis=1))
    assert "first_stage log(price)" in fit.summary()
    with pytest.raises(InputError, match="2 instruments for 3 terms"):
        linear_iv(data, "quantity", "1 + price + income", endogenous="price")


def test_wald_and_distance_tests():
    """In a linear model with efficient weights, the two are the same number but for the weights' update."""
    result = estimate(demand_model(demand__sigma={}, gmm__steps="iterated"), PRODUCTS)
    null = ["beta[x] == 2 * beta[y]", "beta[prices] == -2.4"]
    wald, distance = result.wald_test(null), result.distance_test(null)
    assert (distance.statistic, distance.df) == (pytest.approx(wald.statistic, rel=1e-5), 2)
    result = estimate(supply_model(), *economy())
    ratio = (result.params["sigma[x]"] - 1) / result.std_errors["sigma[x]"]
    assert result.wald_test("sigma[x] == 1").statistic == pytest.approx(ratio**2)
    assert result.distance_test("sigma[x] == 1").statistic == pytest.approx(ratio**2, rel=0.3)
    with pytest.raises(InputError, match="Did you mean 'sigma.x.'"):
        result.wald_test("sigma[xx] == 1")
