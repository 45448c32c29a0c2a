"""A scenario's changes, entrants and conditions, against the same edits made to a data frame."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

from mpec_demand import ConvergenceWarning, InputError, estimate, evaluate, load
from tests.shops import BREWERS, STYLES, beers, fit, model, said

DATA = beers()
PEOPLE = pd.DataFrame({"weights": [0.3, 0.4, 0.3], "nodes0": [-1.3, 0, 1.3]})
COSTS = {"supply__costs": "1 + strength + malt + C(style)", "demand__beta": {"prices": {"fixed": -2}}}
MODELS = {
    "logit": {"more": "+ C(style) + C(pack) + C(firm_ids)"},
    "nested": {"more": "+ C(pack)", "demand__nests": "style", "demand__rho": {"fixed": 0.3}},
    "random": {"more": "+ C(style):C(pack)", "demand__sigma": {"strength": {"fixed": 0.8}}, "agents": PEOPLE},
    "supply": {"more": "+ C(style) + pack", **COSTS},
    "absorbed": {
        "demand__absorb": ["market_ids", "firm_ids", "style:pack"],
        "supply": {"costs": "0 + strength + malt", "absorb": ["style", "pack"]},
        "demand__beta": {"prices": {"fixed": -2}},
    },
}


@cache
def fitted(kind):
    return fit(DATA, **MODELS[kind])


def dummies(frame, *groupings):
    return np.hstack(
        [
            np.equal.outer(
                frame[c].astype(str).sum(axis=1).to_numpy(object), np.unique(DATA[c].astype(str).sum(axis=1))
            )
            for c in groupings
        ]
    )


def explained(kind, frame):
    """The parts of utility and of cost that a frame's columns account for, fitted to the estimate's δ and costs."""

    def columns(rows):
        demand = {
            "logit": [["style"], ["pack"], ["firm_ids"]],
            "nested": [["pack"]],
            "random": [["style", "pack"]],
            "supply": [["style"]],
            "absorbed": [["market_ids"], ["firm_ids"], ["style", "pack"]],
        }
        numbers = ["prices", "strength", *["pack"] * (kind == "supply")]
        costs = [["style"], *[["pack"]] * (kind == "absorbed")]
        return (
            np.hstack([rows[numbers], dummies(rows, *demand[kind])]),
            np.hstack([rows[["strength", "malt"]], dummies(rows, *costs)]) * (kind in ("supply", "absorbed")),
        )

    table = fitted(kind).products
    targets = table["delta"] - table["xi"], table["cost"] - table.get("omega", table["cost"])
    return [
        new @ np.linalg.lstsq(old, y)[0] for old, new, y in zip(columns(DATA), columns(frame), targets, strict=True)
    ]


def shares(kind, frame, delta):
    if kind == "nested":
        odds = pd.Series(np.exp(delta / 0.7))
        nest = odds.groupby(frame["style"].to_numpy()).transform("sum").to_numpy()
        odds = odds.to_numpy() * nest**-0.3
        return odds / (1 + odds.sum())
    odds = np.exp(delta[:, None] + (kind == "random") * 0.8 * np.outer(frame["strength"], PEOPLE["nodes0"]))
    return odds / (1 + odds.sum(axis=0)) @ PEOPLE["weights"].to_numpy()


WHERE = st.sampled_from(["strength > 0.5", "style != 'ale'", "pack < 12", "firm_ids != 'Alde'", "product_ids > 4"])
VALUES = {"style": STYLES, "pack": [4, 6, 12], "firm_ids": BREWERS, "strength": [0.1, 0.9]}
CELL = st.sampled_from([(column, value) for column, values in VALUES.items() for value in values])


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=8, phases=[Phase.generate])
@given(st.lists(st.tuples(CELL, WHERE), max_size=3), st.sampled_from(BREWERS), CELL, WHERE)
def test_a_scenario_is_the_same_edit_of_the_data(kind, edits, firm, own, dearer):
    result, frame = (
        fitted(kind),
        DATA.head(8).assign(delta=fitted(kind).products["delta"], cost=fitted(kind).products["cost"]),
    )
    values = dict([own]) if own[0] != "firm_ids" else {}
    before = pd.concat([frame, frame.iloc[[2]]], ignore_index=True)
    frame = before.copy()
    for column, value in (values | {"firm_ids": firm, "product_ids": 30}).items():
        frame.loc[8, column] = value
    changes = []
    for (column, value), where in edits:
        if (rows := frame.eval(where)).any():
            frame.loc[rows, column] = value
            changes.append({"column": column, "value": value, "where": where})
    rows = frame.eval(dearer)
    table = result.counterfactual(
        markets=[2001],
        enter={"firm": firm, "product": 30, "like": 3, "values": values},
        change=changes,
        costs=[{"where": dearer, "add": 0.2}] * bool(rows.any()),
    ).products
    utility, cost = (new - old for new, old in zip(explained(kind, frame), explained(kind, before), strict=True))
    assert_allclose(table["cost"], frame["cost"] + cost + 0.2 * rows, atol=1e-7)
    assert list(table["firm_after"]) == list(frame["firm_ids"])

    def sold(price):
        return shares(
            kind,
            frame,
            (frame["delta"] + utility + result.params["beta[prices]"] * (price - frame["prices"])).to_numpy(),
        )

    price = table["price"].to_numpy()
    assert_allclose(table["share"], sold(price), rtol=1e-6)
    for product, step in enumerate(1e-5 * np.eye(9)):
        up, down = (
            ((at - table["cost"]) * sold(at))[frame["firm_ids"] == frame["firm_ids"][product]].sum()
            for at in (price + step, price - step)
        )
        assert abs(up - down) / 2e-5 < 1e-5 * table["share"][product]


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.permutations(["1.1", "1.10", "01", "1", "1E1", "10", "x y", "é", "-3", "0.5", "b", "2001"]), st.randoms())
def test_other_labels_and_another_order_change_nothing(tmp_path_factory, kind, labels, random):
    path, order = tmp_path_factory.mktemp("beer") / "beer.csv", random.sample(range(80), 80)
    columns = ["market_ids", "product_ids", "firm_ids", "style"]
    names = {column: dict(zip(DATA[column].unique(), labels, strict=False)) for column in columns}
    DATA.assign(**{column: DATA[column].map(names[column]) for column in columns}).iloc[order].to_csv(path, index=False)
    found, expected, outputs = fit(path, **MODELS[kind]), fitted(kind), ["delta", "xi", "markup"]
    assert_allclose(found.products[outputs], expected.products[outputs].iloc[order], atol=1e-6)
    assert found.std_errors["beta[strength]"] == pytest.approx(expected.std_errors["beta[strength]"], rel=1e-5)
    merged = found.counterfactual(merge=[[names["firm_ids"][firm] for firm in BREWERS[:2]]]).products["price"]
    assert_allclose(merged, expected.counterfactual(merge=[BREWERS[:2]]).products["price"].iloc[order], rtol=1e-6)


@pytest.mark.parametrize("levels", [(False, True), ("00", "01"), ("FALSE", "TRUE")])
@pytest.mark.parametrize("how", [{"value": 1}, {"value": True}, {"add": 1}])
def test_a_number_switches_a_dummy_however_its_levels_are_typed(levels, how):
    result = fit(DATA.assign(can=np.take(levels, DATA["product_ids"] % 2)), "+ C(can)")
    table = result.counterfactual(change={"column": "can", "products": [2], **how}, hold={}).products
    moved = result.params.iloc[-1] * (DATA["product_ids"] == 2)
    assert_allclose(table["delta"] - result.products["delta"], moved, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "scenario", "message"),
    [
        ("logit", {"change": {"column": "pack", "add": 1}}, "no pack '(5|7|13)', so the model has no coefficient"),
        ("logit", {"enter": {"firm": "Dunn", "like": 1, "values": {"style": "mild"}}}, "no style 'mild'"),
        ("nested", {"change": {"column": "style", "value": "mild"}}, "no nest 'mild'"),
        ("absorbed", {"change": {"column": "pack", "value": 24}}, "pack '24', so no absorbed effect"),
        ("supply", {"change": {"column": "strength", "value": "high"}}, "'high' is not one"),
        ("supply", {"change": {"column": "xi", "value": "high"}}, "'high' is not one"),
    ],
)
def test_what_the_model_never_saw_is_refused(kind, scenario, message):
    with pytest.raises(InputError, match=message):
        fitted(kind).counterfactual(scenario)


def test_what_an_entrant_borrows_is_named():
    entrant = {"firm": "Eyre", "like": 2, "price": DATA["prices"][1]}
    for kind in ("logit", "absorbed"):
        found = fitted(kind).counterfactual(markets=[2001], enter=entrant, hold={})
        assert said(found, "firm_ids 'Eyre'")
        assert found.products["share"][8] == pytest.approx(found.products["share"][1])


def test_a_new_firms_copy_stays_in_its_nest_when_firms_are_the_nests():
    result = fit(DATA, demand__nests="firm_ids", demand__rho={"fixed": 0.3})
    found = result.counterfactual(
        markets=[2001], enter={"firm": "Eyre", "like": 2, "price": DATA["prices"][1]}, hold={}
    )
    assert said(found, "firm_ids 'Eyre'")
    assert found.products["share"][8] == pytest.approx(found.products["share"][1])


def test_an_entrant_has_its_markets_dummy_whether_or_not_it_is_given():
    result = fit(DATA.assign(raw=b"\xff"), "+ C(market_ids)")
    for more in ({}, {"market_ids": 2003}):
        entrant = {"firm": "Eyre", "values": {"strength": DATA["strength"][16], **more}, "price": DATA["prices"][16]}
        table = result.counterfactual(markets=2003, enter=entrant | {"xi": result.products["xi"][16]}, hold={}).products
        assert table["share"][8] == pytest.approx(table["share"][0])


def test_an_empty_scenario_file_is_named(tmp_path):
    (tmp_path / "merger.toml").write_text("# to do")
    with pytest.warns(UserWarning, match="merger.toml is empty"):
        fitted("logit").counterfactual(tmp_path / "merger.toml")


def test_effects_that_the_data_cannot_separate_are_not_guessed():
    result = fit(DATA, demand__absorb=["product_ids", "firm_ids"])
    with pytest.raises(InputError, match="cannot tell apart"):
        result.counterfactual(change={"column": "firm_ids", "value": "Dunn", "products": [1]})


def test_xi_is_net_of_absorbed_effects_throughout():
    result, row = fitted("absorbed"), DATA.iloc[3]
    assert_allclose(result.counterfactual().products["xi"], result.products["xi"], atol=1e-9)
    table = result.counterfactual(change={"column": "xi", "value": 0}, hold={}).products
    assert_allclose(table["delta"], result.products["delta"] - result.products["xi"], atol=1e-9)
    values = row[["strength", "malt", "style", "pack"]].to_dict()
    twin = {"firm": row["firm_ids"], "values": values, "xi": result.products["xi"][3], "price": row["prices"]}
    found = result.counterfactual(markets=[2001], enter=twin, hold={}, bootstrap=3)
    omega = result.products["omega"]
    assert found.products["share"][8] == pytest.approx(found.products["share"][3])
    assert found.products["cost"][8] == pytest.approx(found.products["cost"][3] - omega[3] + omega[:8].mean())
    assert found.products["share_change_se"][8] > 0
    assert not said(found, "enter")


def test_where_sees_an_entrants_own_values_and_no_others():
    result = fit(DATA.assign(firm_ids=DATA["product_ids"] % 4))
    entrant = {"firm": "new", "values": {"strength": 0.5}, "cost": 2, "price": 40}
    for where in ("firm_ids != 1", "firm_ids == 'new'", "prices > 30", "product_ids != 1", "market_ids == 2001"):
        found = result.counterfactual(markets=[2001], enter=entrant, costs={"where": where, "add": 1})
        assert found.products["cost"][8] == pytest.approx(3)
    with pytest.raises(InputError, match="needs an entrant's 'style'"):
        result.counterfactual(enter=entrant, tax={"where": "style == 'ale'", "unit": 1})


def test_a_condition_that_a_change_alters_is_named():
    weaker = {"column": "strength", "value": 0.5, "where": "strength > 0.8"}
    for limit, expected in ((0.6, DATA["strength"].between(0.6, 0.8)), (0.8, DATA["strength"] > 0.8)):
        found = fitted("logit").counterfactual(change=weaker, costs={"where": f"strength > {limit}", "add": 1})
        assert_allclose(found.products["cost"] - found.products["cost_before"], expected, atol=1e-12)
        assert said(found, f"'strength > {limit}'", "changes")


@pytest.mark.parametrize(("names", "typed"), [({}, " BROOK"), ({"Brook": "002"}, 2), ({"Brook": 2.0}, 2)])
def test_a_buyer_or_entrant_typed_another_way_is_the_same_firm(names, typed):
    def prices(result, firm):
        return result.counterfactual(divest={"products": 1, "to": firm}, enter={"firm": firm, "like": 3}).products[
            "price"
        ]

    assert_allclose(prices(fit(DATA.replace(names)), typed), prices(fit(DATA), "Brook"))


@pytest.mark.parametrize("power", [-1.05, -1.6, -3, -1, -0.7])
def test_surplus_with_log_prices_is_the_whole_area(power):
    result = fit(DATA, demand__linear="1 + log(prices)", demand__beta={"log(prices)": {"fixed": power}})
    price, odds = DATA["prices"][:8].to_numpy(), np.exp(result.products["delta"][:8].to_numpy())

    def area(log_rise):
        total = odds @ (1 + np.exp(log_rise) / price) ** power
        return np.exp(log_rise) * total / (1 + total)

    expected = integrate.quad(area, -30, 600, points=[0, 5, 30], limit=200)[0] if power < -1 else np.inf
    assert result.consumer_surplus()[2001] == pytest.approx(expected, rel=1e-5)


def test_an_unconverged_estimate_warns_wherever_it_is_used(tmp_path):
    cut_short = model(demand__sigma={"strength": 6.0}, demand__absorb=["style"], solver__max_iterations=0)
    with pytest.warns(ConvergenceWarning):
        result = estimate(cut_short, DATA, PEOPLE)
    questions = (result.exogeneity, result.costs, result.consumer_surplus, lambda: result.second_stage("1"))
    for question in (*questions, lambda: result.elasticities(2001), lambda: result.counterfactual().save(tmp_path)):
        with pytest.warns(ConvergenceWarning, match="estimate that did not converge") as caught:
            question()
        assert caught[0].filename == __file__
    assert load(tmp_path).summary().startswith("THE ESTIMATE DID NOT CONVERGE")
    assert "THE ESTIMATE DID NOT CONVERGE" in load(tmp_path).report()
    assert evaluate(cut_short, DATA, PEOPLE).counterfactual().summary().startswith("Equilibrium")
