import json
import pickle

import pandas as pd
import pytest

from mpec_demand import InputError, estimate, load
from tests.economies import demand_model, economy, supply_model


@pytest.fixture(scope="module")
def result():
    products, agents = economy()
    products["notes"] = [1, "a", None] + [2.5] * (len(products) - 3)
    return estimate(supply_model(demand__sigma__prices={"fixed": 0.2}, demand__sigma__x__lower=0), products, agents)


def assert_same(a, b):
    assert (a.summary(), a.model, a.convergence, a.j_test) == (b.summary(), b.model, b.convergence, b.j_test)
    for name in ("covariance", "products", "history"):
        pd.testing.assert_frame_equal(getattr(a, name), getattr(b, name), check_exact=True)
    pd.testing.assert_frame_equal(a.conf_int(), b.conf_int(), check_exact=True)


def test_round_trip_without_pickle(result, tmp_path, monkeypatch):
    result.save(tmp_path / "a")
    monkeypatch.delattr(pickle, "loads")
    monkeypatch.delattr(pickle, "load")
    load(tmp_path / "a").save(tmp_path / "b")
    assert_same(load(tmp_path / "b"), result)


def test_the_documented_outputs(result, tmp_path):
    result.save(tmp_path)
    document = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["converged"], document["method"]) == (1, True, "mpec")
    assert {"objective", "iterations", "seconds", "form"} <= set(document)
    assert document["parameters"]["pi[prices,income]"]["se"] == result.std_errors["pi[prices,income]"]
    assert document["parameters"]["sigma[prices]"]["se"] is None
    table = pd.read_csv(tmp_path / "products.csv")
    assert {"market_ids", "product_ids", "firm_ids", "delta", "xi", "own_elasticity"} <= set(table)
    assert list(table["markup"] + table["cost"]) == pytest.approx(list(economy()[0]["prices"]))


def test_a_users_own_products_file_is_never_replaced(result, tmp_path):
    (tmp_path / "products.csv").write_text("mine")
    with pytest.raises(InputError, match="not an earlier result"):
        result.save(tmp_path)
    assert (tmp_path / "products.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "result.json").unlink(), "no result.json"),
        (lambda folder: (folder / "result.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "result.json").write_text('{"format": 1}'), "damaged"),
        (lambda folder: (folder / "result.json").write_text('{"format": 99}'), "Upgrade"),
        (lambda folder: next(folder.glob("*.zip")).write_text("x"), "checksum"),
        (lambda folder: next(folder.glob("*.zip")).unlink(), "whole folder"),
    ],
)
def test_damage_is_named(result, damage, message, tmp_path):
    result.save(tmp_path)
    damage(tmp_path)
    with pytest.raises(InputError, match=message):
        load(tmp_path)


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    products, agents = economy()
    names = ["=1+1", "@SUM(A1)", "-2+3", "-5", "日産"]
    products["product_ids"] = names + [f"p{row}" for row in range(len(products) - len(names))]
    estimate(demand_model(), products, agents).save(tmp_path)
    assert list(pd.read_csv(tmp_path / "products.csv")["product_ids"][:5]) == [
        "'=1+1",
        "'@SUM(A1)",
        "'-2+3",
        "-5",
        "日産",
    ]
    assert list(load(tmp_path).products["product_ids"][:5]) == names
