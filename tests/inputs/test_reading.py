"""A file as people really save it reads like a clean one, or is refused with the cause."""

import csv
import io

import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpec_demand import InputError
from mpec_demand.inputs.reading import read_table
from mpec_demand.inputs.schema import Data

CLEAN = pd.DataFrame({"id": ["007", "7", "NA"], "name": ["café", "a, b", "Škoda"], "x": [0.125, -1234.5, 3.0]})
TEXT = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


def read(given, notes=None, **options):
    return read_table(given, "products", ["id"], Data(**options), [] if notes is None else notes)


def read_bytes(folder, content, **options):
    (folder / "p.csv").write_bytes(content)
    return read(folder / "p.csv", **options)


def assert_clean(table):
    assert list(table.identifiers(table.find("id"))) == list(CLEAN["id"])
    assert list(table.identifiers(table.find("name"))) == list(CLEAN["name"])
    assert list(table.numbers(table.find("x"))) == list(CLEAN["x"])


VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "utf-8 edited on windows": TEXT.encode().replace("é".encode(), b"\xe9"),
    "padded with zero bytes": TEXT.replace("café", "café\0\0").encode() + bytes(64),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=",").encode(),
    "quoted thousands": TEXT.replace("-1234.5", '"−1,234.5"').encode(),
    "separator line": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Sales of cars,,\n\n{TEXT}".encode(),
    "empty rows and columns": (TEXT.replace("\n", ",\n\n,,,\n")).encode(),
    "spaces and case": TEXT.replace("id,name,x", " ID , Name,X ").replace("007,", " 007 , ").encode(),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL).encode(),
    "index column": CLEAN.to_csv().encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_delimited(name, tmp_path):
    assert_clean(read_bytes(tmp_path, VARIANTS[name]))


def test_japanese_code_page_is_read_and_reported(tmp_path):
    names, notes = ["トヨタ自動車", "日産シリーズ", "ホンダフィット"], []
    table = read_bytes(tmp_path, CLEAN.assign(name=names).to_csv(index=False).encode("cp932"), notes=notes)
    assert list(table.identifiers("name")) == names
    assert "data.encoding" in notes[0]


def test_other_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "p.parquet")
    CLEAN.to_stata(tmp_path / "p.dta", version=118, write_index=False)
    CLEAN.to_excel(tmp_path / "p.xlsx", startrow=2, startcol=1, index=False)
    frames = [polars.from_pandas(CLEAN), polars.from_pandas(CLEAN).lazy(), CLEAN.set_index("id"), CLEAN.to_dict("list")]
    for source in [*tmp_path.iterdir(), *frames]:
        assert_clean(read(source))


def test_a_sheet_of_notes_is_passed_over_and_reported(tmp_path):
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        pd.DataFrame({"variable": ["x"], "meaning": ["size"]}).to_excel(book, sheet_name="notes", index=False)
        CLEAN.to_excel(book, sheet_name="cars", index=False)
    notes = []
    assert_clean(read(tmp_path / "p.xlsx", notes))
    assert "'cars'" in notes[0]


def test_words_in_a_header_match_a_name_with_underscores():
    assert read(pd.DataFrame({"Market Ids": [1]})).find("market_ids") == "Market Ids"


def test_a_workbook_with_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        CLEAN.head(1).to_excel(book, sheet_name="notes", index=False)
        CLEAN.to_excel(book, sheet_name="cars", index=False)
    with pytest.raises(InputError, match="2 sheets.*data.sheet"):
        read(tmp_path / "p.xlsx")
    assert_clean(read(tmp_path / "p.xlsx", sheet="cars"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"id;x\n1;1,234\n2;2,500\n", "decimals or thousands"),
        (b"id,x\n1,2\n2,3\n3,4,5\n", "not a regular table"),
        (b"id,x,x\n1,2,3\n", "repeats the column name x"),
        (b"id,x\n1,5%\n", "'5%' in row 1"),
        (b"id,x\n1,2\n2,NA\n", "no value in row 2"),
        (b"", "is empty"),
        (b"id,x\n", "no rows"),
        (b"PK\x03\x04\x00" + b"abcdefgh" * 9, "not a text file"),
    ],
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_bytes(tmp_path, content).numbers("x")


def test_rows_lost_between_stray_quotes_are_named(tmp_path):
    table = read_bytes(tmp_path, b'id,x,name\n1,2,"big\n2,3,mid\n3,4,24"\n4,5,"two\nlines"\n', notes=(notes := []))
    assert list(table.numbers("x")) == [2, 5]
    assert len(notes) == 1
    assert "row 1 of" in notes[0]


def test_the_decimal_option_settles_an_ambiguous_file(tmp_path):
    content = b"id;x\n1;1,234\n2;2,500\n"
    assert list(read_bytes(tmp_path, content, decimal=",").numbers("x")) == [1.234, 2.5]
    assert list(read_bytes(tmp_path, content, decimal=".").numbers("x")) == [1234, 2500]


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet", "pkl"])
def test_damaged_or_unsafe_files(suffix, tmp_path):
    (tmp_path / f"p.{suffix}").write_bytes(b"not what it says")
    with pytest.raises(InputError, match=f"p.{suffix}"):
        read(tmp_path / f"p.{suffix}")


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_any_dialect(tmp_path_factory, values, dialect, encoding):
    frame = pd.DataFrame({"id": "a", "x": [0.5, *values]})
    content = frame.to_csv(index=False, sep=dialect[0], decimal=dialect[1]).encode(encoding)
    assert list(read_bytes(tmp_path_factory.mktemp("f"), content).numbers("x")) == [0.5, *values]


CELLS = st.sampled_from(
    ["1", "2.5", "-3e2", "007", "1.10", "0.1234567", " 4", "NA", "a b", "é", 'say "hi"', "a,b;c", "x\ny"]
)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(CELLS, CELLS), min_size=3, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.lists(
        st.tuples(st.integers(0, 99), st.sampled_from([b"1", b",", b";", b"\n", b'"', b" ", b"\xe9", b"\0"])),
        max_size=2,
    ),
)
def test_any_bytes_are_read_or_refused(tmp_path_factory, rows, separator, newline, damage):
    """A whole file must be read, and a damaged one may be refused. What is read is what the csv module finds."""
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if newline == "\r" else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerows([("id", "x", "code"), *((f"r{at}", *row) for at, row in enumerate(rows))])
    content = text.getvalue().encode("cp1252")
    first = content.index(b"r1") - 2
    for at, byte in damage:
        at = first + at % (len(content) - first)
        content = content[:at] + byte + content[at:]
    try:
        table = read_bytes(tmp_path_factory.mktemp("f"), content, encoding="cp1252", decimal=".")
        found = list(zip(*(table.groups(table.require(name, "")).by_row for name in ("id", "x", "code")), strict=True))
    except InputError:
        assert damage
        return
    found = [[" ".join(cell.split()) for cell in row] for row in found]
    lines = io.StringIO(content.replace(b"\0", b"").decode("cp1252"), newline="")
    cells = [
        [" ".join(cell.split()) for cell in row]
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
    ]
    expected = [row[:3] for row in cells[1:] if any(row)]
    for at, name in enumerate(("id", "x", "code")):
        typed = [row[at] for row in expected]
        try:
            numbers = list(map(float, typed))
        except ValueError:
            assert [row[at] for row in found] == typed
        else:
            assert list(table.numbers(name)) == numbers
            assert [row[at] for row in found] == typed or any(len(cell) > 7 for cell in typed)
