"""Published examples. The reference figures are PyBLP 1.3.0's; scripts/reference_answers.py runs the slow ones."""

import pytest

from mpec_demand import Model, estimate
from tests.economies import MODELS


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_nevo(form):
    result = estimate(Model.from_file(MODELS / "nevo.toml", {"solver.form": form}))
    assert result.converged
    assert result.form == form
    assert result.objective == pytest.approx(4.5615142, rel=1e-7)
    names = ["beta[prices]", "sigma[1]", "sigma[prices]", "pi[prices,income]"]
    assert list(result.params[names]) == pytest.approx([-62.7299, 0.55809, 3.31249, 588.325], rel=1e-4)
    assert list(result.std_errors[names]) == pytest.approx([14.8032, 0.16253, 1.34018, 270.441], rel=1e-4)
    assert list(result.params[["sigma[sugar]", "sigma[mushy]"]]) == pytest.approx([-0.00578, 0.09341], abs=5e-6)
    assert result.products["own_elasticity"].mean() == pytest.approx(-3.61811, rel=1e-5)
    assert any(warning.startswith("Negative: sigma[sugar]") for warning in result.warnings)


def test_cars_with_supply():
    result = estimate(MODELS / "blp.toml")
    assert result.converged
    assert result.objective == pytest.approx(497.33566, rel=1e-7)
    beta = [-7.2835, 3.4602, -0.9989, 0.4207, 4.1775]
    sigma = [2.02535, 6.10035, 3.95553, 0.25351, 1.90847]
    gamma = [2.76027, 0.89697, 0.42281, -0.52488, -0.26068, 0.02660]
    assert list(result.params) == pytest.approx([*beta, *sigma, -44.84296, *gamma], rel=2e-4)
    assert result.std_errors["pi[prices,I(1 / income)]"] == pytest.approx(9.21711, rel=1e-4)
    assert "gamma[log(hpwt)]" in result.params
