"""Estimates whose markets stay on the workers of a real local Dask cluster, against the same ones in one process."""

import shutil

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

from mpec_demand import InputError, Model, estimate, load
from mpec_demand.cluster.outline import joined_notes
from mpec_demand.estimation.progress import Progress
from mpec_demand.jobs.main import main
from mpec_demand.parallel import crew, sharing
from tests.economies import demand_model, economy, supply_model

GENERATED = {"data.agents": None, "integration": {"rule": "halton", "size": 24}}
MODELS = {
    "two steps": demand_model(),
    "open starts, unadjusted": supply_model(
        demand__beta={}, demand__sigma={"x": {}, "y": {}, "prices": {"fixed": 0.2}}, gmm__covariance="unadjusted"
    ),
    "supply, clusters, a bound": supply_model(
        gmm={"covariance": "clustered", "initial_update": True, "small_sample": True}, demand__sigma__y__upper=0.62
    ),
    "two sets of effects": demand_model(
        demand__linear="0 + prices + x + y",
        demand__absorb=["product_ids", "firm_ids:era"],
        gmm={"small_sample": True, "steps": 1},
    ),
    "levels that one worker lacks": demand_model(
        demand__linear="1 + prices + x + y + C(era):C(nest) + I(era == 'new'):w"
    ),
    "generated agents": demand_model().override(GENERATED),
    "random draws, built instruments": demand_model(
        demand__build=[{"kind": "sums", "of": ["x", "v"]}, {"kind": "local", "of": ["y"], "cutoff": 0.5}]
    ).override(GENERATED | {"integration.rule": "monte-carlo"}),
    "a constraint": demand_model(constraints=["sigma[x] == 1.2 * sigma[y]"]),
    "linear nests": demand_model(demand__sigma={}, demand__nests="nest", demand__rho_by_nest=True),
    "nests and Cournot": supply_model(
        demand__nests="nest", demand__rho={"fixed": 0.1}, supply__conduct="cournot", supply__form="linear", gmm__steps=1
    ),
    "a sigma at zero": demand_model(demand__sigma={"x": 0.8, "y": 0.6, "v": 0.1}).override(
        GENERATED | {"integration": {"rule": "gauss-hermite", "size": 3}}
    ),
    "several starts": demand_model(solver={"starts": 2, "workers": 1}),
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The products are partitioned by a column that only the folders hold, and the agents are cut across markets."""
    folder, (products, agents) = tmp_path_factory.mktemp("parquet"), economy(markets=40)
    products["era"] = np.where(
        products["market_ids"] % 5 < 2, "new", np.where(products["market_ids"] < 30, "old", "war")
    )
    products.to_parquet(folder / "products", partition_cols=["era"], index=False)
    (folder / "agents").mkdir()
    for number in range(3):
        agents.iloc[number::3].to_parquet(folder / "agents" / f"part-{number}.parquet")
    return folder


def located(model, folder):
    paths = {"products": str(folder / "products"), "agents": str(folder / "agents")}
    return model.override({"data": {"products": paths["products"]} if "integration" in model.to_dict() else paths})


def assert_same(shared, local):
    assert shared.converged
    assert local.converged
    assert_allclose(shared.params, local.params, rtol=1e-8, atol=1e-8)
    assert_allclose(shared.covariance, local.covariance, rtol=1e-6, atol=1e-9)
    assert_allclose([shared.objective, shared.j_test.statistic], [local.objective, local.j_test.statistic], rtol=1e-7)
    pd.testing.assert_frame_equal(shared.products, local.products, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_local_estimate(name, data, cluster):
    model = located(MODELS[name], data)
    shared, local = estimate(model, scheduler=cluster.scheduler_address), estimate(model)
    assert_same(shared, local)
    assert_allclose(shared.conf_int(), local.conf_int(), rtol=1e-6, atol=1e-7)
    assert shared.tables.keys() == local.tables.keys()
    assert "on 2 workers" in shared.summary()


def test_a_lost_worker_costs_only_time(data, cluster, monkeypatch):
    model, record, victims = located(MODELS["two sets of effects"], data), Progress.record, []
    local = estimate(model)

    def kill(progress, *figures):
        record(progress, *figures)
        if len(progress.history) == 2:
            victims.append(psutil.Process(cluster.workers[0].pid))
            victims[0].kill()

    monkeypatch.setattr(Progress, "record", kill)
    assert_same(estimate(model, scheduler=cluster.scheduler_address), local)
    assert len(victims) == 1
    cluster.wait_for_workers(2)


def test_only_sums_are_exchanged_in_the_search(data, cluster, monkeypatch):
    each, largest = crew.Crew.each, {}

    def watched(self, method, arguments, setting_up=False):
        answers = each(self, method, arguments, setting_up)
        largest[method] = max(largest.get(method, 0), len(sharing.cloudpickle.dumps((arguments, answers))))
        return answers

    monkeypatch.setattr(crew.Crew, "each", watched)
    sizes = []
    for draws in (16, 512):
        largest.clear()
        estimate(
            located(MODELS["generated agents"], data).override({"integration.size": draws}),
            scheduler=cluster.scheduler_address,
        )
        sizes.append(dict(largest))
    assert max(sizes[1][method] for method in ("expand", "curvature")) < 4000
    assert all(sizes[1][method] < sizes[0][method] + 300 for method in sizes[0])


def test_the_saved_result_answers_questions_from_the_same_files(data, cluster, tmp_path):
    shutil.copytree(data, tmp_path / "data")
    (tmp_path / "m.toml").write_text(
        '[data]\nproducts = "data/products"\n[integration]\nrule = "sobol"\nsize = 32\n[demand]\n'
        'linear = "1 + prices + x + y"\ninstruments = ["demand_instruments*"]\nsigma = { x = 0.8, y = 0.6 }\n'
    )
    where = ["--out", str(tmp_path / "out"), "--scheduler", cluster.scheduler_address, "--quiet"]
    assert main(["solve", str(tmp_path / "m.toml"), *where]) == 0
    assert_allclose(load(tmp_path / "out").elasticities(7), estimate(tmp_path / "m.toml").elasticities(7), rtol=1e-6)
    (file,) = (tmp_path / "data" / "products" / "era=war").iterdir()
    pd.read_parquet(file).assign(x=1.0).to_parquet(file)
    assert "sigma[x]" in load(tmp_path / "out").summary()
    with pytest.raises(InputError, match="has changed"):
        load(tmp_path / "out").elasticities(7)


def test_starts_and_draws_are_shared_out(cluster, monkeypatch):
    model = demand_model(solver={"starts": 3, "workers": 1})
    shared, local = (estimate(model, *economy(), scheduler=at) for at in (cluster.scheduler_address, None))
    pd.testing.assert_frame_equal(shared.tables["minima"], local.tables["minima"])
    here = local.counterfactual(merge=[[0, 1]], bootstrap=5).firms
    there = local.counterfactual(merge=[[0, 1]], bootstrap=5, scheduler=cluster.scheduler_address).firms
    monkeypatch.setattr(sharing, "TRIAL", 0)
    monkeypatch.setattr(sharing, "WORTH_SHARING", 0)
    for other in (there, local.counterfactual(merge=[[0, 1]], bootstrap=5).firms):
        pd.testing.assert_frame_equal(other, here)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gmm.estimator": "cue"}, 'cannot use the setting gmm.estimator = "cue"'),
        ({"demand.build": {"kind": "hausman"}}, "draw on all markets"),
        ({"demand.instruments": ["w", "v", "I(w + v)", "I(x ** 2)"]}, "'I.w . v.' is a combination of w, v"),
        ({"demand.absorb": ["market_ids"]}, "leave no variation in the instrument demand_instruments3"),
        ({"demand.linear": "1 + prices + log(y)"}, r"'log.y.' is not a finite number in rows \d+ of era=new/"),
        ({"demand.linear": "1 + prices + I(era == 'peace')"}, "never 'peace'"),
        ({"columns.market": "town"}, "has no column 'town'"),
        ({"demand.instruments": ["w"]}, "4 moments but 6 free parameters"),
        ({"demand.sigma.x": {}, "gmm.initial_update": True}, "give a start to sigma"),
    ],
)
def test_mistakes(settings, message, data, cluster):
    with pytest.raises(InputError, match=message):
        estimate(located(demand_model(), data).override(settings), scheduler=cluster.scheduler_address)


def test_a_cluster_needs_something_to_share():
    with pytest.raises(InputError, match=r"Set solver\.starts"):
        estimate(Model(demand={"linear": "1 + x"}), economy()[0], scheduler="tcp://127.0.0.1:1")


def test_a_count_of_one_workers_rows_is_not_passed_off_as_the_total():
    general, counted = "The weights are equal.", "'NA' is in 5 rows."
    assert joined_notes([[general, counted], [counted, general]]) == [
        general,
        *(f"Among worker {number}'s markets: {counted}" for number in (1, 2)),
    ]
