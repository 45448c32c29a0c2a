"""What stays valid when levels are weakly identified: profiles, the jackknife, and continuous updating."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from mpec_demand import InputError, Model, estimate, load
from mpec_demand.estimation import search
from mpec_demand.estimation.continuous_updating import Linearised
from mpec_demand.estimation.degeneracy import degeneracy
from mpec_demand.estimation.fitted_variance import fitted_variance
from mpec_demand.estimation.gmm import Steps
from mpec_demand.estimation.progress import Progress
from mpec_demand.estimation.stages import Stages
from mpec_demand.jobs.main import main
from mpec_demand.kernels.markets import Markets
from tests.economies import chosen_model, demand_model, economy, problem_of

LOGIT = Model(demand={"linear": "1 + prices", "instruments": ["a", "b", "c"]})


def logit(strength, seed=0, invalid=0.0, markets=60):
    rng, rows = np.random.default_rng(seed), 5 * markets
    z, xi = rng.normal(size=(3, rows)), rng.normal(size=rows)
    price = 5 + strength * z.sum(axis=0) + 0.7 * xi + 0.5 * rng.normal(size=rows)
    odds = np.exp(2 - price + xi + invalid * (z[0] - z[1])).reshape(-1, 5)
    shares = (odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()
    frame = pd.DataFrame(
        {"market_ids": np.arange(rows) // 5, "prices": price, "shares": shares, "delta": np.log(odds).ravel()}
    )
    return frame.assign(a=z[0], b=z[1], c=z[2])


def matrices(data):
    return data["delta"].to_numpy(), *(
        np.column_stack([np.ones(len(data)), data[k]]) for k in ("prices", ["a", "b", "c"])
    )


def concentrated(data, slope):
    delta, x, z = matrices(data)

    def objective(constant):
        moments = z * (delta - x @ [constant, slope])[:, None]
        return len(z) * moments.mean(axis=0) @ np.linalg.solve(np.cov(moments.T, bias=True), moments.mean(axis=0))

    centre = (delta - slope * x[:, 1]).mean()
    return optimize.minimize_scalar(objective, (centre - 0.01, centre + 0.01), tol=1e-12).fun


def test_the_profile_and_its_intervals_match_brute_force():
    profile = estimate(LOGIT, data := logit(0.3)).profile()
    points, ends = profile.points, profile.intervals.set_index("kind")[["lower", "upper"]]
    assert profile.converged
    assert_allclose(points["objective"], [concentrated(data, value) for value in points["value"]], rtol=1e-6)
    least = optimize.minimize_scalar(lambda slope: concentrated(data, slope), (-1.1, -0.9)).fun
    for kind, critical in (("robust", stats.chi2.ppf(0.95, 3)), ("distance", least + stats.chi2.ppf(0.95, 1))):
        assert_allclose([concentrated(data, end) for end in ends.loc[kind]], critical, rtol=0.01)


def test_a_set_can_be_unbounded_or_empty():
    weak = estimate(LOGIT, data := logit(0.0, seed=1)).profile()
    assert concentrated(data, 1e4) < stats.chi2.ppf(0.95, 3)
    assert np.isinf(weak.intervals.query("kind == 'robust'")[["lower", "upper"]].to_numpy()).sum() == 2
    assert "infinity" in weak.summary()
    rejected = estimate(LOGIT, logit(0.5, invalid=0.5)).profile()
    assert rejected.intervals.query("kind == 'robust'")["lower"].isna().all()
    assert "empty" in rejected.summary() and "reject the model" in rejected.warnings[-1]


def test_the_command_saves_a_profile_with_its_plots(tmp_path):
    result = estimate(demand_model(), *economy(price_tastes=False))
    result.save(tmp_path / "fit")
    assert main(["profile", str(tmp_path / "fit"), "sigma[x]", "--out", str(tmp_path / "profile"), "--quiet"]) == 0
    profile = load(tmp_path / "profile")
    ends = profile.intervals.set_index("kind").loc["robust"]
    assert ends["lower"] < 1 < ends["upper"]
    assert profile.plot() in (tmp_path / "profile/report.html").read_text(encoding="utf-8")
    pd.testing.assert_frame_equal(profile.points, pd.read_csv(tmp_path / "profile/points.csv"))
    for asked, message in (("sigma[z]", "no parameter"), ({"sigma[x]": ["a"]}, "numbers"), ([], "empty")):
        with pytest.raises(InputError, match=message):
            result.profile(asked)


def test_the_jackknife_of_a_linear_model_is_the_brute_force_one():
    """Each replicate takes two efficient steps from the whole sample's estimate."""
    result = estimate(LOGIT.override({"gmm.jackknife": 20}), data := logit(0.4))
    assert_allclose(result.params, estimate(LOGIT, data).params)
    found = []
    for group in range(20):
        (delta, x, z), beta = matrices(data[data["market_ids"] % 20 != group]), result.params.to_numpy()
        for _ in range(2):
            weighted = x.T @ z @ np.linalg.inv(np.cov((z * (delta - x @ beta)[:, None]).T)) @ z.T
            beta = np.linalg.solve(weighted @ x, weighted @ delta)
        found.append(beta)
    assert_allclose(result.covariance, 19 * np.cov(np.transpose(found), bias=True), rtol=2e-3)
    width = result.conf_int().diff(axis=1)["upper"] / 2
    assert_allclose(width, stats.t.ppf(0.975, 19) * result.std_errors)
    with pytest.raises(InputError, match="at least 10, not 6"):
        estimate(LOGIT.override({"gmm.jackknife": 20}), logit(0.4, markets=6))


def test_a_fitted_variance_follows_the_true_one():
    rng = np.random.default_rng(0)
    known, shares = rng.normal(size=(20_000, 2)), rng.lognormal(-5, 1, 20_000)
    spread = shares**1.3 * np.exp(0.5 * known[:, 0])
    errors = spread * rng.standard_t(3, 20_000)
    assert np.log(fitted_variance(errors, shares, known) / spread**2).std() < 0.15
    with pytest.raises(InputError, match="at least 40 products"):
        fitted_variance(errors[:30], shares[:30], known[:30])


@pytest.mark.parametrize("covariance", ["robust", "clustered", "unadjusted"])
def test_the_linearised_objective_is_exact_in_linear_parameters(covariance):
    micro = {"observations": 500, "moments": [{"agents": "income", "given_products": "1", "value": 1.0}]}
    model = demand_model(gmm={"estimator": "cue", "covariance": covariance, "initial_update": True}, micro=micro)
    with Markets(problem := problem_of(model, *economy())) as markets:
        criterion, point = Steps(Stages(markets, Progress(problem.spec.solver), True), ()).opening()
        found = search.examine(markets, criterion, point)
        linear = problem.parameters.affine[criterion.searched]
        moved = search.examine(markets, criterion, found.expansion.predict(0.3 * linear / found.scale))
        model = Linearised(found, criterion.estimator)
        assert_allclose(model(0.0 * linear)[1], found.gradient, rtol=1e-7, atol=1e-7)
        value, _, hessian = model(0.3 * linear)
        assert_allclose(value, moved.value, rtol=1e-9)
        assert_allclose(hessian[linear][:, linear], moved.hessian[linear][:, linear], rtol=1e-7)


def test_a_level_that_runs_to_infinity_is_named():
    with Markets(problem := problem_of(chosen_model(), *economy(1, 6))) as markets:
        point = Stages(markets, Progress(problem.spec.solver), optimise=False).first()[1]
    assert degeneracy(problem, point, None) is None
    point.theta[problem.parameters.names.index("beta[x]")] = 500
    assert "beta[x], sigma[x], gamma[log(x)] are running to infinity" in degeneracy(problem, point, None)
