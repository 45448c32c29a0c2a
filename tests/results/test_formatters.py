"""A result means the same after result.json has been through a formatter."""

import json
import shutil
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpec_demand import InputError, evaluate, load
from tests.economies import chosen_model, demand_model, economy, supply_model

STORED = Path(__file__).parent / "format-1"
SURVEY = {"observations": 300, "moments": [{"value": 1.0, "agents": "income", "given_products": "x > 1"}]}
TASTES = {"y": {"wealth": {"fixed": 0}, "income": 0.1}, "x": {"income": {"fixed": 0}}}
MODELS = {
    "logit": demand_model(demand__sigma={}),
    "nests": demand_model(demand__nests="nest", demand__rho_by_nest={"2": 0.1, "0": 0.2, "1": 0.3}),
    "sigma and pi": demand_model(demand__sigma={"y": 0.6, "1": 2.0, "I(x/2)": 0.8}, demand__pi=TASTES),
    "cholesky": demand_model(demand__sigma={"y": 1.0, "x": 0.5}, demand__cholesky={"x": {"y": 0.3}}),
    "equal sigmas": demand_model(demand__sigma={"y": {"fixed": 1}, "x": {"fixed": 1}}),
    "supply": supply_model(solver__ipopt={"tol": 1.0, "max_iter": 1}),
    "micro": supply_model(micro=SURVEY),
    "chosen": chosen_model(),
}


@cache
def result_of(name):
    return evaluate(MODELS[name].override({"gmm.steps": 1}), *economy())


def reformat(path, arrange=sorted, encoding="utf-8-sig", indent=None, without=()):
    """With keys in another order, and 1.0 written as 1."""

    def visit(node):
        if isinstance(node, dict):
            return {key: visit(node[key]) for key in arrange(list(node)) if key not in without}
        if isinstance(node, list):
            return list(map(visit, node))
        return int(node) if isinstance(node, float) and node.is_integer() else node

    path.write_text(json.dumps(visit(json.loads(path.read_bytes())), indent=indent), encoding=encoding)


def assert_alike(loaded, result, market=0):
    for name in ("params", "std_errors"):
        pd.testing.assert_series_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    for name in ("covariance", "history", "products"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    assert {name: list(table) for name, table in loaded.tables.items()} == {
        k: list(v) for k, v in result.tables.items()
    }
    pd.testing.assert_frame_equal(loaded.elasticities(market), result.elasticities(market), rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(st.randoms(use_true_random=True), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from([None, 4]))
def test_any_order_of_keys_gives_the_same_result(name, random, encoding, indent):
    result = result_of(name)
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        for arrange in (sorted, lambda keys: random.sample(keys, len(keys))):
            reformat(Path(folder, "result.json"), arrange, encoding, indent)
            loaded = load(folder)
            assert_alike(loaded, result)
            assert (loaded.model, loaded.summary()) == (result.model, result.summary())


def numbers_first(keys):
    """As JavaScript orders them."""
    return sorted(keys, key=lambda key: int(key) if key.isdigit() else 1e9)


@pytest.mark.parametrize("arrange", [list, sorted, numbers_first])
@pytest.mark.parametrize("name", MODELS)
def test_a_file_that_does_not_list_its_order(name, arrange, tmp_path):
    result_of(name).save(tmp_path)
    reformat(tmp_path / "result.json", arrange, without=["order", "files"])
    if (name, arrange) == ("equal sigmas", sorted):
        with pytest.raises(InputError, match=r"result.json .* reordered, and nothing tells sigma\[x\]"):
            load(tmp_path)
    elif (name, arrange) == ("sigma and pi", sorted):  # Its two pis of 0 may change places, which changes nothing.
        pd.testing.assert_frame_equal(load(tmp_path).elasticities(0), result_of(name).elasticities(0))
        assert load(tmp_path).std_errors.dropna().to_dict() == result_of(name).std_errors.dropna().to_dict()
    else:
        assert_alike(load(tmp_path), result_of(name))


def test_stored_folders_with_sorted_keys(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("result.json"):
        reformat(path)
    assert_alike(load(tmp_path / "estimate"), load(STORED / "estimate"), market=1)
    for kind in ("counterfactual", "comparison"):
        assert load(tmp_path / kind).summary() == load(STORED / kind).summary()


def test_rounded_estimates_are_refused(tmp_path):
    result_of("logit").save(tmp_path)
    path = tmp_path / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text(), parse_float=lambda text: round(float(text), 4))))
    with pytest.raises(InputError, match="result.json .* rounded"):
        load(tmp_path)
