"""Totals, thousands marks, rounded shares, and files that are packed or come from other programs."""

import csv
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose

from mpec_demand import InputError, linear_iv, load
from mpec_demand.inputs import reading
from mpec_demand.inputs.schema import Data
from tests.shops import beers, fit, said, saved

DATA = beers()
SMALL = DATA.assign(shares=DATA["shares"] / 40)


def read(given, notes=None, **options):
    return reading.read_table(given, "products", ["market_ids"], Data(**options), [] if notes is None else notes)


def with_totals(frame, by, **labels):
    """A row of sums after each group of rows."""
    parts = []
    for _, own in frame.groupby(by, sort=False):
        sums = own.iloc[-1].to_dict() | own.select_dtypes(float).sum().to_dict() | {"product_ids": 99} | labels
        parts += [own, pd.DataFrame([sums])]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("word", ["Total", "Grand Total", "SUMME", "Gesamt:", "Totaal", "Итого", "合計"])
@pytest.mark.parametrize("column", ["market_ids", "style"])
def test_a_labelled_total_is_refused(word, column):
    with pytest.raises(InputError, match="totals of other rows in row 81\\."):
        fit(with_totals(SMALL, np.zeros(80), **{column: word}))


def test_labelled_subtotals_are_refused():
    with pytest.raises(InputError, match="totals of other rows in rows 9, 18, "):
        fit(with_totals(SMALL, "market_ids", product_ids="Subtotal"))
    with pytest.raises(InputError, match="totals of other rows in rows 3, 6, "):
        fit(with_totals(SMALL.sort_values(["market_ids", "firm_ids"]), ["market_ids", "firm_ids"], style="Firm total"))


def test_unlabelled_sums_and_markets_of_totals_are_named():
    assert said(fit(with_totals(SMALL, "market_ids")), "rows 9, 18, ", "totals")
    assert said(fit(with_totals(SMALL, np.zeros(80), market_ids=0)), "row 81 ", "totals")
    assert said(fit(SMALL.replace({"market_ids": {2010: "All markets"}})), "rows 73, 74, ", "totals")
    with pytest.warns(UserWarning, match="Row 81 .* total"):
        linear_iv(with_totals(DATA, np.zeros(80)), "prices", "1 + malt")


def test_totals_are_named_as_the_cause_of_shares_past_one():
    large = DATA.assign(shares=0.7 * DATA["shares"] / DATA.groupby("market_ids")["shares"].transform("sum"))
    with pytest.raises(InputError, match="sum to 1 or more.*rows 9, 18, .*totals"):
        fit(with_totals(large, "market_ids"))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", None])
def test_thousands_points_are_judged_by_the_whole_file(suffix, tmp_path):
    def table(notes, others, **options):
        frame = pd.DataFrame({"litres": ["750", "1.500", "20.000"], "other": others})
        source = (
            saved(frame, tmp_path / f"p.{suffix}", **({"sep": ";"} if suffix == "csv" else {})) if suffix else frame
        )
        return list(read(source, notes, **options).numbers("litres"))

    assert table([], ["0,5", "1", "2"]) == [750, 1500, 20000]
    for others in (["a", "b", "c"], ["0.5", "1", "2"]):
        assert table(notes := [], others) == [750, 1.5, 20]
        assert "'1.500' could mark decimals or thousands" in notes[0]
    assert table(notes := [], ["a", "b", "c"], decimal=",") == [750, 1500, 20000]
    assert not notes


def test_three_decimals_in_a_plain_file_raise_no_doubt(tmp_path):
    (tmp_path / "p.csv").write_text("a,b,c\n1.250,1.25,0.5\n2.000,2,1\n3.125,3.125,2\n")
    table = read(tmp_path / "p.csv", notes := [])
    assert list(table.numbers("a")) == list(table.numbers("b")) == [1.25, 2, 3.125]
    assert not notes


def test_numbers_among_text_with_decimal_commas_survive_saving(tmp_path):
    clean = DATA.round({"prices": 3})
    cells = [price if row % 2 else f"{price:.4f}".replace(".", ",") for row, price in enumerate(clean["prices"])]
    fit(clean.assign(prices=cells)).save(tmp_path)
    assert_allclose(load(tmp_path).costs(), fit(clean).costs())


@pytest.mark.parametrize(
    "rounded",
    [
        lambda shares: np.nextafter(shares.astype("float32"), np.float32(0)),
        lambda shares: shares.round(4),
        lambda shares: shares.map("{:.5g}".format).astype(float),
    ],
    ids=["single precision", "decimals", "digits"],
)
def test_rounded_shares_of_total_sales_are_refused(rounded):
    frame = beers(markets=30)
    frame["shares"] = rounded(frame["shares"] / frame.groupby("market_ids")["shares"].transform("sum"))
    short = frame["shares"].astype(float).groupby(frame["market_ids"]).transform("sum") < 1 - 1e-9
    with pytest.raises(InputError, match="sum to 1 within their rounding.*outside good"):
        fit(frame[short])


def test_a_small_outside_share_with_all_its_digits_is_kept():
    inside = (1 - 1e-7) * DATA["shares"] / DATA.groupby("market_ids")["shares"].transform("sum")
    assert_allclose(fit(DATA.assign(shares=inside)).products["delta"], np.log(inside / 1e-7), rtol=1e-6)


@pytest.mark.parametrize("name", ["b.csv.gz", "b.tsv.bz2", "b.csv.xz", "b.csv.zip", "b.dta.gz"])
def test_compressed_files(name, tmp_path):
    if "dta" in name:
        DATA.to_stata(tmp_path / name)
    else:
        DATA.to_csv(tmp_path / name, index=False)
    assert_allclose(fit(tmp_path / name).params, fit(DATA).params)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-200])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read(tmp_path / name)


def test_an_archive_of_several_files(tmp_path):
    def packed(*names):
        with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
            for rows, name in enumerate(names, 1):
                archive.writestr(name, DATA.head(rows).to_csv())
        return tmp_path / "all.zip"

    assert len(read(packed("README.txt", "__MACOSX/._beer.csv", "data/beer.csv"))) == 3
    assert len(read(packed("agents.csv", "Products.csv"))) == 2
    with pytest.raises(InputError, match=r"2 data files \(a.csv, b.csv\)"):
        read(packed("a.csv", "b.csv"))


@pytest.mark.parametrize("name", ["b.csv.gz", "b.csv.bz2", "b.csv.xz", "b.csv.zip", "b.xlsx"])
def test_the_size_limit_applies_to_the_unpacked_file(name, tmp_path, monkeypatch):
    path = saved(pd.DataFrame({"x": np.full(3000, 0.123456789)}), tmp_path / name)
    monkeypatch.setattr(reading, "MOST_DATA_BYTES", 30_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(path)


def test_a_file_that_would_unpack_past_the_limit_is_refused_early(tmp_path):
    """The damage at its end is never reached."""
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20) * 2000 + b"damage")
    with pytest.raises(InputError, match="unpacks to more than the limit.*4,096 MiB"):
        read(tmp_path / "b.csv.gz")


def test_an_old_workbook(tmp_path):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    book.add_sheet("about").write(0, 0, "Beer sales")
    sheet = book.add_sheet("sales")
    frame = DATA.assign(market_ids=pd.to_datetime(DATA["market_ids"].astype(str), format="%Y"))
    for row, cells in enumerate([frame.columns, *frame.to_numpy(object)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[dated] * (column == 0))
    book.save(str(tmp_path / "beer.xls"))
    assert_allclose(fit(tmp_path / "beer.xls").elasticities("2003-01-01"), fit(DATA).elasticities(2003))


@pytest.mark.parametrize("separator", [" ", "\t", ";"])
@pytest.mark.parametrize("decimal", [".", ","])
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
def test_tables_from_r(separator, decimal, quoting, tmp_path):
    frame = DATA.replace({"Alde": "Alde and Sons"}).set_axis([f"r{row}" for row in range(80)])
    frame.to_csv(tmp_path / "b.txt", sep=separator, decimal=decimal, index_label=False, quoting=quoting)
    table = read(tmp_path / "b.txt", notes := [])
    assert list(table.numbers("rent")) == list(frame["rent"])
    assert list(table.identifiers("firm_ids")) == list(frame["firm_ids"])
    assert bool(notes) == (quoting == csv.QUOTE_MINIMAL)


def test_columns_lined_up_with_spaces(tmp_path):
    (tmp_path / "b.txt").write_text(DATA.to_string(index=False, float_format="{:.12f}".format))
    assert_allclose(fit(tmp_path / "b.txt").params, fit(DATA).params, rtol=1e-7)
