"""The nested fixed point, comparisons, many starts, limits and restarts."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mpec_demand import ConvergenceWarning, InputError, Model, compare, estimate, load, memory, simulate
from mpec_demand.results.comparison_report import findings
from tests.economies import MODELS, demand_model, economy, supply_model


@pytest.mark.parametrize("inner", ["contraction", "squarem", "anderson", "newton"])
@pytest.mark.parametrize(
    "model", [supply_model(), supply_model(demand__nests="nest", demand__rho=0.1)], ids=["logit", "nested"]
)
def test_every_inner_loop_gives_mpecs_answer(model, inner):
    nested, direct = (
        estimate(model.override({"solver": {"method": "nfp", "inner": inner}}), *economy()),
        estimate(model, *economy()),
    )
    assert (nested.converged, nested.method) == (True, "nfp")
    assert_allclose([nested.params, nested.std_errors], [direct.params, direct.std_errors], rtol=1e-6)


@pytest.mark.parametrize("settings", [{"outer": "bfgs"}, {"warm_start": False}])
def test_other_settings(settings):
    result = estimate(Model.from_file(MODELS / "nevo.toml", {"solver": {"method": "nfp", **settings}}))
    assert result.converged
    assert result.objective == pytest.approx(4.5615142)


def test_compare_shows_what_a_loose_tolerance_does(tmp_path):
    found = compare(MODELS / "nevo.toml", tolerances=[1e-2])
    table = found.table
    assert found.converged
    assert list(table["converged"]) == [True, True, False]
    assert table.loc["nfp", "gap"] < 1e-6 < 1e-3 < table.loc["nfp-0.01", "gap"]
    assert (
        table.loc["mpec", "inner_iterations"]
        == 0
        < table.loc["nfp-0.01", "inner_iterations"]
        < table.loc["nfp", "inner_iterations"]
    )
    assert (table["memory_mib"] > 0).all()
    assert "NFP is 3.0 times faster." in findings(table.assign(seconds=[3, 1, 1]))
    found.save(tmp_path)
    pd.testing.assert_frame_equal(load(tmp_path).table, table)
    labels = {each.text for each in ElementTree.parse(tmp_path / "convergence.svg").findall(".//{*}text")}
    assert {"mpec", "nfp", "nfp-0.01", "seconds"} <= labels


def test_many_starts_find_distinct_minima_whatever_the_workers():
    model = demand_model(demand__sigma={"x": -0.8, "y": -0.6}, solver={"starts": 12, "spread": 2.0}, gmm__steps=1)
    one, two = (estimate(model.override({"solver.workers": count}), *economy(price_tastes=False)) for count in (1, 2))
    minima = one.tables["minima"]
    pd.testing.assert_frame_equal(minima, two.tables["minima"])
    assert (minima["starts"].sum(), len(minima) > 1) == (12, True)
    assert one.objective == pytest.approx(minima["objective"].min())
    assert one.objective < estimate(model.override({"solver.starts": 1}), *economy(price_tastes=False)).objective


@pytest.mark.parametrize("limit", [{"solver.max_iterations": 1}, {"solver.max_seconds": 1e-6}])
def test_a_limit_saves_the_best_point_and_a_restart_finishes(limit, tmp_path):
    model = supply_model(gmm__initial_update=True)
    with pytest.warns(ConvergenceWarning, match=next(iter(limit))):
        stopped = estimate(model.override(limit), *economy())
    assert stopped.convergence.share_error < 1e-9
    stopped.save(tmp_path)
    whole, resumed = estimate(model, *economy()), estimate(model, *economy(), restart=tmp_path)
    assert_allclose(resumed.params, whole.params, rtol=1e-6)
    assert estimate(model, *economy(), restart=whole).iterations <= 6


def test_what_cannot_fit_is_refused_with_the_figure(monkeypatch):
    made = simulate(markets=1, products=20_000, consumers=20, intercept=-8)
    with pytest.raises(InputError, match=r"about [\d,.]+ GiB.*\"condensed\", which needs about \d+ MiB"):
        estimate(made.model.override({"solver.form": "full"}), made.products, made.agents)
    monkeypatch.setattr(memory, "room", lambda: (2**29, "the test"))
    with pytest.raises(InputError, match="needs about .* GiB of memory, and the test leaves 512 MiB. Use fewer agents"):
        estimate(made.model.override({"integration.size": 4096}), made.products)


@pytest.mark.parametrize("supply", [False, True])
def test_the_speed_design_is_recovered_on_one_thread_or_two(supply):
    made = simulate(markets=12, products=150, consumers=100, intercept=-2, supply=supply)
    one, two = (
        estimate(made.model.override({"solver.threads": count}), made.products, made.agents) for count in (1, 2)
    )
    assert one.converged
    assert (np.abs(one.params - made.truth) < 4 * one.std_errors).all()
    assert_allclose(two.params, one.params, rtol=1e-7)
