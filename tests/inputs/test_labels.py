"""Labels mean the same in every role and format, and doubtful ones are named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mpec_demand import Model, linear_iv, load
from mpec_demand.inputs.files import parse_setting
from tests.shops import BREWERS, STYLES, beers, fit, said, saved

DATA = beers()
CODES = {"ale": "2.1", "lager": "2.10", "stout": "21E-1"}
CLUSTERED = {"gmm__covariance": "clustered"}
ROLES = {
    "dummies": {"more": "+ C(style)"},
    "absorbed": {"demand__absorb": ["style"]},
    "absorbed with another": {"demand__absorb": ["firm_ids:C(style)"]},
    "absorbed in costs": {"supply": {"costs": "0 + malt", "absorb": ["style"]}, "demand__beta": {"prices": -2}},
    "nests": {"demand__nests": "style"},
    "clusters": {"columns__cluster": "market_ids:style", **CLUSTERED},
    "built instruments": {"demand__build": {"kind": "discrete", "of": ["style"]}},
    "groups of built instruments": {"demand__build": {"kind": "waldfogel", "of": ["malt"], "group": "style"}},
}


def assert_same_fit(found, expected):
    assert len(found.params) == len(expected.params)
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert found.std_errors["beta[prices]"] == pytest.approx(expected.std_errors["beta[prices]"], rel=1e-6)


@pytest.mark.parametrize("role", ROLES)
def test_codes_that_are_equal_as_numbers_stay_apart(role, tmp_path):
    path = saved(DATA.replace(CODES), tmp_path / "beer.csv")
    assert_same_fit(fit(path, **ROLES[role]), fit(DATA, **ROLES[role]))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "parquet"])
def test_codes_keep_their_text_in_names_conditions_and_saved_results(suffix, tmp_path):
    coded = DATA.replace({"ale": "0.5", "lager": "0.50", "stout": "007"}).assign(kind=DATA["style"].map(CODES))
    fit(saved(coded, tmp_path / f"beer.{suffix}"), "+ C(style)").save(tmp_path / "out")
    result = load(tmp_path / "out")
    assert list(result.params.index[-2:]) == ["beta[C(style)[0.50]]", "beta[C(style)[007]]"]
    for where in ("kind == '2.10'", "kind == 2.10"):
        table = result.counterfactual(costs={"where": where, "add": 1}).products
        assert_allclose(table["cost"] - table["cost_before"], DATA["style"] == "lager", atol=1e-12)


def test_long_codes_stay_apart_too(tmp_path):
    path = saved(DATA.replace({"ale": "2203.0001", "lager": "2203.000100", "stout": "2203.0009"}), tmp_path / "b.csv")
    assert_same_fit(fit(path, "+ C(style)"), fit(DATA, "+ C(style)"))


def test_linear_iv_reads_codes_alike(tmp_path):
    path = saved(DATA.replace(CODES), tmp_path / "beer.csv")
    found, expected = (linear_iv(data, "prices", "0 + malt", absorb="style:firm_ids") for data in (path, DATA))
    assert_allclose(found.params, expected.params)


def test_whole_numbers_and_truth_values_keep_their_plain_names(tmp_path):
    typed = DATA.assign(pack=DATA["pack"].map("{:.2f}".format), dark=np.where(DATA["style"] == "ale", "FALSE", "TRUE"))
    typed["market_ids"] = [f"{year}{'.0' * (row % 2)}" for row, year in enumerate(DATA["market_ids"])]
    result = fit(saved(typed, tmp_path / "beer.csv"), "+ C(pack) + C(dark)")
    assert list(result.params.index[3:]) == ["beta[C(pack)[6]]", "beta[C(pack)[12]]", "beta[C(dark)[True]]"]
    assert list(result.products["market_ids"]) == list(DATA["market_ids"])
    assert result.warnings == fit(DATA, "+ C(pack) + I(style != 'ale')").warnings


def test_a_key_finds_a_level_that_is_typed_another_way(tmp_path):
    path = saved(DATA.assign(pack=DATA["pack"].map("{:02}".format)), tmp_path / "beer.csv")
    result = fit(path, "+ C(pack)", demand__beta={"C(pack)[6]": {"fixed": 0.25}})
    assert result.params["beta[C(pack)[06]]"] == 0.25


@pytest.mark.parametrize("mark", ["NA", ".", "#N/A", "NULL", ".b", "nan"])
@pytest.mark.parametrize(("column", "more"), [("firm_ids", ""), ("style", "+ C(style)")])
def test_a_mark_of_a_missing_value_is_kept_and_named(mark, column, more, tmp_path):
    result = fit(saved(DATA.replace({"Dunn": mark, "ale": mark}), tmp_path / "beer.csv"), more)
    assert said(result, f"'{column}'", f"'{mark}' in {DATA[column].isin(['Dunn', 'ale']).sum()} rows")
    assert_allclose(result.products["markup"], fit(DATA, more).products["markup"])


@pytest.mark.parametrize("twin", ["ALDE", "Al de", "Aldé", "Alde."])
def test_a_label_spelled_two_ways_is_named(twin):
    result = fit(DATA.assign(firm_ids=DATA["firm_ids"].mask(DATA["product_ids"] == 1, twin)))
    assert said(result, "firm_ids", "'Alde'", f"'{twin}'")


def test_labels_that_only_look_doubtful_are_left_in_peace():
    names = DATA.replace({"Alde": "Total", "ale": "None", "lager": "C", "stout": "C+"})
    names["product_ids"] = names["product_ids"].map(dict(enumerate(["1.1", "1.10", "1 11", "11 1", *"abcd"], 1)))
    assert fit(names, "+ C(style)").warnings == fit(DATA, "+ C(style)").warnings


def test_the_agents_labels_are_read_alike(tmp_path):
    people = pd.DataFrame({"market_ids": np.repeat(np.arange(2001, 2011), 3), "weights": 1 / 3})
    people["job"] = np.tile(["3.1", "3.10", "NA"], 10)
    typed = saved(people.assign(market_ids=people["market_ids"].map("{:06}".format)), tmp_path / "people.csv")
    result = fit(DATA, agents=typed, demand__pi={"strength": {"I(job == '3.10')": {"fixed": 1}}})
    flagged = people.assign(job=people["job"] == "3.10")
    assert_same_fit(result, fit(DATA, agents=flagged, demand__pi={"strength": {"job": {"fixed": 1}}}))
    assert said(result, "'job'", "people.csv", "'NA'")


@pytest.mark.parametrize(
    ("codes", "typed"), [(("1.1", "1.10"), "1.10"), (("1E5", "10E4"), "10E4"), (("7", "007"), "007")]
)
def test_bare_codes_in_settings_stay_as_typed(codes, typed, tmp_path):
    result = fit(DATA.astype({"product_ids": str}).replace({"product_ids": dict(zip("12", codes, strict=True))}))
    (tmp_path / "exit.toml").write_text(f"[[remove]]\nproducts = [{typed}]  # 01\n")
    for scenario in (tmp_path / "exit.toml", dict([parse_setting(f"remove.products={typed}")])):
        assert list(result.counterfactual(scenario).products["share"] == 0) == list(DATA["product_ids"] == 2)


@pytest.mark.filterwarnings("error")
def test_a_bare_code_as_a_new_value_stays_as_typed(tmp_path):
    result = fit(DATA.replace(CODES), "+ C(style)")
    (tmp_path / "s.toml").write_text('[[change]]\ncolumn = "style"\nvalue = 2.10\n[[hold]]\n')
    found = result.counterfactual(tmp_path / "s.toml", markets=[2001.0], profit_weights=[["Alde", "Dunn", 0.1]])
    expected = fit(DATA, "+ C(style)").counterfactual(
        change={"column": "style", "value": "lager"}, hold={}, markets=[2001]
    )
    assert_allclose(found.products["share"], expected.products["share"])


def test_a_python_float_that_could_be_two_codes_is_named():
    result = fit(DATA.astype({"product_ids": str}).replace({"product_ids": {"1": "1.1", "2": "1.10"}}))
    assert said(result.counterfactual(remove={"products": [1.10]}), "'1.1'", "'1.10'")
    assert not said(result.counterfactual(remove={"products": ["1.1"]}), "1.10")


def test_bare_codes_as_keys_of_a_model_file(tmp_path):
    (tmp_path / "m.toml").write_text(
        '[demand]\nlinear = "1"\nnests = "style"\nrho_by_nest = { 2.10 = 0.2, 2.1 = 0.3 }\n'
        '[supply]\ncosts = "1"\nprofit_weights = [[1.10, 2, 0.50]]\n[solver.ipopt]\ntol = 1e3\n'
    )
    tables = Model.from_file(tmp_path / "m.toml").to_dict()
    assert tables["demand"]["rho_by_nest"] == {"2.10": {"start": 0.2}, "2.1": {"start": 0.3}}
    assert tables["supply"]["profit_weights"] == [["1.10", "2", 0.5]]
    assert type(tables["solver"]["ipopt"]["tol"]) is float


def test_statas_value_labels_work_beside_the_codes(tmp_path):
    coded = DATA.assign(firm_ids=DATA["firm_ids"].map(BREWERS.index), style=DATA["style"].map(STYLES.index))
    labels = {"firm_ids": dict(enumerate(BREWERS)), "style": dict(enumerate(STYLES))}
    fit(saved(coded, tmp_path / "beer.dta", value_labels=labels), "+ I(style == 'stout')").save(tmp_path / "out")
    result, plain = load(tmp_path / "out"), fit(DATA, "+ I(style == 'stout')")
    scenario = {
        "merge": [["Alde", "Crane"]],
        "divest": {"products": [1], "to": "Dunn"},
        "change": {"column": "style", "value": "stout", "where": "style == 'ale'"},
        "profit_weights": [["Brook", "Dunn", 0.3]],
    }
    expected = plain.counterfactual(scenario).products["price"]
    assert_allclose(result.counterfactual(scenario).products["price"], expected)
    assert_allclose(result.counterfactual(scenario | {"merge": [[0, 2]]}).products["price"], expected)


def test_stata_files_that_number_their_markets_differently_are_matched_by_label(tmp_path):
    towns = [f"town {letter}" for letter in "abcdefghij"]
    people = pd.DataFrame({"market_ids": np.arange(10), "weights": 1.0, "income": np.arange(10) / 5})
    products = DATA.assign(market_ids=DATA["market_ids"] - 2001)
    tastes = {"demand__pi": {"strength": {"income": {"fixed": 1}}}}
    found = fit(
        saved(products, tmp_path / "p.dta", value_labels={"market_ids": dict(enumerate(towns))}),
        agents=saved(
            people.assign(market_ids=9 - people["market_ids"]),
            tmp_path / "a.dta",
            value_labels={"market_ids": dict(enumerate(towns[::-1]))},
        ),
        **tastes,
    )
    assert_same_fit(found, fit(products, agents=people, **tastes))
    assert_allclose(found.elasticities("town c"), found.elasticities(2))


@pytest.mark.parametrize(("form", "months", "shown"), [("ty", 12, 2002), ("tq", 3, "2001q2"), ("tm", 1, "2001m2")])
def test_statas_periods_are_what_it_shows(form, months, shown, tmp_path):
    days = pd.date_range("2001-01-01", periods=10, freq=f"{months}MS")
    dated = DATA.assign(market_ids=days[DATA["market_ids"] - 2001])
    result = fit(saved(dated, tmp_path / "beer.dta", convert_dates={"market_ids": form}))
    assert result.products["market_ids"][8] == shown
    for name in (shown, days[1], str(days[1].date())):
        assert_allclose(result.elasticities(name), fit(DATA).elasticities(2002))


def test_codes_in_single_precision_are_what_was_typed(tmp_path):
    litres = DATA.assign(pack=(DATA["pack"] / 10).astype("float32"))
    result = fit(saved(litres, tmp_path / "beer.dta"), "+ C(pack)")
    assert list(result.params.index[3:]) == ["beta[C(pack)[0.6]]", "beta[C(pack)[1.2]]"]


@pytest.mark.parametrize(("role", "name"), [("product", "share"), ("firm", "markup"), ("market", "xi")])
def test_an_identifier_named_like_an_output_is_kept(role, name, tmp_path):
    result, plain = fit(DATA.rename(columns={f"{role}_ids": name}), columns={role: name}), fit(DATA)
    merger = {"merge": [["Alde", "Dunn"]]}
    for found, expected in ((result, plain), (result.counterfactual(merger), plain.counterfactual(merger))):
        pd.testing.assert_frame_equal(found.products, expected.products.rename(columns={f"{role}_ids": f"{name}_id"}))
        assert said(found, f"'{name}_id'")


def test_one_column_can_be_both_firm_and_product(tmp_path):
    fit(DATA, columns={"firm": "product_ids"}).counterfactual(merge=[[1, 2]]).save(tmp_path)
    assert list(load(tmp_path).products["firm_after"][:3]) == [1, 1, 3]
