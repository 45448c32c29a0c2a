import pytest

from mpec_demand import InputError, Model
from mpec_demand.inputs.files import parse_setting
from tests.economies import MODELS

TEXT = '# café\n[demand]\nlinear = "1 + prices"\n[demand.sigma]\nx = 0.5\n'
DEMAND = {"linear": "1 + prices", "sigma": {"x": 0.5}}


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace('"1 + prices"', "“1 + prices”").encode(),
    ],
)
def test_a_file_as_editors_save_it(content, tmp_path):
    (tmp_path / "m.toml").write_bytes(content)
    assert Model.from_file(tmp_path / "m.toml") == Model(demand=DEMAND)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gmm.step": 1}, "gmm: unknown key 'step'. Did you mean 'steps'"),
        ({"suply.costs": "1"}, "Did you mean 'supply'"),
        ({"demand.sigma.x": {"strat": 1}}, "Did you mean 'start'"),
        ({"solver.form": "dense"}, "solver.form: should be 'auto', 'full' or 'condensed', not 'dense'"),
        ({"gmm.steps": 0}, "from 1 to 100"),
        ({"demand.sigma.x": "big"}, "should be a number"),
        ({"demand.sigma.x": float("nan")}, "finite"),
        ({"demand.sigma.x.lower": 1}, "outside its bounds"),
        ({"demand.sigma.x": {"fixed": 1, "lower": 0}}, "no start and no bounds"),
        ({"demand.linear": None}, "demand.linear: is missing"),
        ({"demand.linear.x": 1}, "not a table"),
        ({"columns.quantity": "q"}, "go together"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(InputError, match=message):
        Model(demand=DEMAND).override(settings)


def test_invalid_toml_names_the_file_and_line(tmp_path):
    (tmp_path / "m.toml").write_text("[demand]\nlinear = 1 + x\n")
    with pytest.raises(InputError, match="m.toml is not valid TOML.*line 2"):
        Model.from_file(tmp_path / "m.toml")


def test_a_guessed_code_page_is_reported_if_it_matters(tmp_path, recwarn):
    (tmp_path / "m.toml").write_bytes(TEXT.encode("cp1252"))
    Model.from_file(tmp_path / "m.toml")
    assert not recwarn
    (tmp_path / "m.toml").write_bytes(TEXT.replace("prices", "coût").encode("cp1252"))
    with pytest.warns(UserWarning, match="read as cp1252, which gives '1 . coût'"):
        Model.from_file(tmp_path / "m.toml")


def test_an_oversized_file_is_refused(tmp_path):
    (tmp_path / "m.toml").write_bytes(b"#" * 2**21)
    with pytest.raises(InputError, match="limit for this kind of file is 1 MiB"):
        Model.from_file(tmp_path / "m.toml")


def test_command_line_settings():
    texts = ["solver.form=full", "gmm.steps = 1", 'demand.pi.prices."I(1.0 / y == 2)"=-4', "demand.sigma.x.fixed=2"]
    tables = Model(demand=DEMAND).override(dict(map(parse_setting, texts))).to_dict()
    assert (tables["solver"], tables["gmm"]) == ({"form": "full"}, {"steps": 1})
    assert tables["demand"]["pi"] == {"prices": {"I(1.0 / y == 2)": {"start": -4}}}
    assert tables["demand"]["sigma"] == {"x": {"fixed": 2}}


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.name)
def test_shipped_models_are_valid_and_round_trip(path):
    model = Model.from_file(path)
    assert Model(**model.to_dict()) == model
