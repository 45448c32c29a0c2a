"""Users' text stays text in every format."""

import csv
import io
from html.parser import HTMLParser

import pytest

from mpec_demand import InputError, estimate, table
from tests.economies import demand_model, economy

NASTY = "<script>alert(1)</script> & 5%_$x$ \\input{a} |"


@pytest.fixture(scope="module")
def result():
    products, agents = economy(price_tastes=False)
    products = products.assign(**{NASTY: products["y"], "product_ids": NASTY + products["product_ids"].astype(str)})
    products["firm_ids"] = NASTY + products["firm_ids"].astype(str)
    return estimate(demand_model(demand__linear=f"1 + prices + x + `{NASTY}`"), products, agents)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.text += data


def test_html_is_self_contained_and_runs_nothing(result):
    merger = result.counterfactual(merge=[[f"{NASTY}0", f"{NASTY}1"]])
    for text in (result.report(), merger.report(), result._repr_html_(), table(result, "html")):
        page = Page(text)
        assert "script" not in page.tags
        assert not {"src", "href"} & page.attributes
        assert NASTY in page.text
    assert all("svg" in Page(each.report()).tags for each in (result, merger))


def test_latex(result):
    text = table({"A & B": result}, "latex")
    assert r"\textless{}script\textgreater{}" in text
    assert r"\& 5\%\_\$x\$ \textbackslash{}input\{a\} \textbar{}" in text
    assert all(line.replace(r"\&", "").count("&") == 1 for line in text.splitlines() if line.endswith(r"\\"))


def test_markdown(result):
    lines = table([result, result], "markdown").splitlines()
    assert {line.replace(r"\|", "").count("|") for line in lines} == {4}
    assert "<script>" not in "".join(lines)


def test_csv_has_full_precision_and_no_formulas(result):
    rows = list(csv.reader(io.StringIO(table({"=A1": result}, "csv"))))
    assert rows[0] == ["parameter", "'=A1", "'=A1 se"]
    assert [float(cell) for cell in rows[2][1:]] == [result.params["beta[prices]"], result.std_errors["beta[prices]"]]


def test_models_with_different_parameters_line_up(result):
    logit = estimate(demand_model(demand__sigma={}), economy()[0])
    rows = {line.split()[0]: line.split()[1:] for line in table([result, logit]).splitlines() if line[0] != " "}
    assert rows["beta[prices]"] == [f"{each.params['beta[prices]']:.4g}" for each in (result, logit)]
    assert len(rows["sigma[x]"]) == 1
    with pytest.raises(InputError, match="Did you mean 'latex'"):
        table(result, "latx")
