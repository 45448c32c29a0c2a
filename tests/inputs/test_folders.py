"""A folder of Parquet files is one table."""

import pandas as pd
import pytest

from mpec_demand import InputError, batch
from mpec_demand.inputs.reading import read_table
from mpec_demand.inputs.schema import Data
from tests.economies import demand_model, economy

FRAME = pd.DataFrame(
    {"store": ["007", "7", "São Paulo/1", "007"], "year": [1999, 2010, 1999, 2010], "x": [1, 2, 3, 4.5]}
)


def read(folder):
    return read_table(folder, "agents", [], Data(), [])


@pytest.mark.parametrize("keys", [["store"], ["year"], ["year", "store"]])
def test_folder_names_are_columns_as_typed(keys, tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=keys)
    for name in ("_SUCCESS", ".DS_Store", "Thumbs.db"):
        (tmp_path / name).write_text("")
    assert read(tmp_path).frame.sort_values("x")[FRAME.columns].to_dict("list") == FRAME.to_dict("list")


def test_files_are_read_in_order_whatever_their_types_and_indices(tmp_path):
    FRAME[:1].astype({"x": int}).to_parquet(tmp_path / "part-2.parquet")
    FRAME[:0].to_parquet(tmp_path / "part-3.parquet")
    FRAME[1:].set_index("store")[["x", "year"]].to_parquet(tmp_path / "part-10.parquet")
    assert read(tmp_path).frame.to_dict("list") == FRAME.to_dict("list")


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: FRAME.to_csv(path), "holds the file b, not in Parquet"),
        (lambda path: path.write_bytes(FRAME.to_parquet()[:-20]), "b cannot be read"),
        (lambda path: FRAME.drop(columns="year").to_parquet(path), "only one of a and b has year"),
        (lambda path: FRAME.assign(x=[1, 2, None, 3]).to_parquet(path), "no value in row 3 of b"),
    ],
)
def test_a_fault_names_its_file(save, message, tmp_path):
    FRAME.to_parquet(tmp_path / "a")
    save(tmp_path / "b")
    with pytest.raises(InputError, match=message):
        read(tmp_path).numbers("x")


def test_a_batch_notices_a_changed_file(tmp_path):
    products, objectives = economy()[0], []
    (tmp_path / "data").mkdir()
    model = demand_model(demand__sigma={}, data={"products": str(tmp_path / "data")})
    for number in range(2):
        products[products["market_ids"] % 2 == number].to_parquet(tmp_path / "data" / f"{number}.parquet")
        objectives.append(batch(model, tmp_path / "out", workers=1, progress=False)["objective"].item())
    assert objectives[0] != pytest.approx(objectives[1])
