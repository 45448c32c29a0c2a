import errno
import json
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

from mpec_demand import Result, load
from mpec_demand.jobs import simulate as designs
from mpec_demand.jobs.main import DESIGNS, FORMATS, main
from mpec_demand.results import side_by_side as tables
from tests.economies import MODELS, economy, write_model

TEXT = """
[demand]
linear = "1 + prices + x + y"
instruments = ["demand_instruments*"]
sigma = { x = 0.8, y = 0.6 }
"""


@pytest.fixture
def run(tmp_path):
    model = write_model(tmp_path, TEXT, *economy())
    return lambda command, *more: main([command, str(model), "--out", str(tmp_path / "out"), *more])


def test_solve(run, tmp_path, capsys):
    assert run("solve", "--set", "solver.form=full") == 0
    printed = capsys.readouterr()
    assert load(tmp_path / "out").summary() in printed.out
    assert printed.err == ""
    assert json.loads((tmp_path / "out/result.json").read_text())["form"] == "full"
    assert list(pd.read_csv(tmp_path / "out/products.csv")["market_ids"]) == list(economy()[0]["market_ids"])


def test_evaluate_keeps_the_given_values(run, tmp_path):
    assert run("evaluate", "--set", "demand.beta.prices=-2") == 0
    result = load(tmp_path / "out")
    assert list(result.params[["beta[prices]", "sigma[x]"]]) == [-2, 0.8]
    assert result.iterations == 0


def test_not_converged_exits_3_with_outputs(run, tmp_path, capsys):
    assert run("solve", "--set", "solver.max_iterations=1") == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert not load(tmp_path / "out").converged


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("solver.from=full", "Did you mean 'form'"),
        ("data.products=nowhere.csv", "does not exist"),
        ("oops", "KEY=VALUE"),
    ],
)
def test_bad_input_exits_2(run, setting, message, capsys):
    assert run("solve", "--set", setting) == 2
    assert message in capsys.readouterr().err


def test_output_cannot_replace_the_input(run, tmp_path):
    before = (tmp_path / "products.csv").read_bytes()
    assert run("solve", "--out", str(tmp_path)) == 2
    assert (tmp_path / "products.csv").read_bytes() == before


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX terminal")
def test_progress_shows_on_a_terminal_and_ctrl_c_stops_the_solver(tmp_path):
    reader, terminal = os.openpty()
    command = ["solve", str(MODELS / "blp.toml"), "--out", str(tmp_path), "--set", "gmm.steps=100"]
    with subprocess.Popen(
        [sys.executable, "-m", "mpec_demand", *command],
        stderr=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"iteration" not in shown:
            shown += os.read(reader, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        shown += os.read(reader, 10_000)
    os.close(reader)
    assert b"Interrupted" in shown
    assert b"Traceback" not in shown
    assert not (tmp_path / "result.json").exists()


def test_simulate_solve_counterfactual_and_table(tmp_path, capsys):
    data, result, merger = (str(tmp_path / name) for name in ("data", "result", "merger"))
    assert main(["simulate", "--out", data, "--set", "supply=true", "--set", "consumers=50"]) == 0
    assert main(["solve", f"{data}/model.toml", "--out", result]) == 0
    (tmp_path / "scenario.toml").write_text("merge = [[1, 2]]")
    assert main(["counterfactual", result, str(tmp_path / "scenario.toml"), "--out", merger]) == 0
    table = pd.read_csv(f"{merger}/products.csv")
    assert (table["price"] > table["price_before"])[table["firm_ids"] <= 2].all()
    assert main(["counterfactual", result, str(tmp_path / "scenario.toml"), "--out", result]) == 2
    assert "holds an earlier estimate" in capsys.readouterr().err
    assert main(["table", result, "--format", "latex"]) == 0
    assert "tabular" in capsys.readouterr().out


@pytest.mark.parametrize("anywhere", [False, True])
def test_an_estimate_that_cannot_be_saved_is_shown_and_rescued(run, anywhere, tmp_path, monkeypatch, capsys):
    def replace(source, target, original=os.replace):
        if anywhere or target.parent == tmp_path / "out":
            raise OSError(errno.ENOSPC, "No space left on device")
        original(source, target)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Path, "replace", replace)
    assert run("evaluate", "--quiet") == 2
    printed, rescued = capsys.readouterr(), list(tmp_path.glob("out-*"))
    assert "sigma[x]" in printed.out and f"Error: Cannot save in {tmp_path / 'out'}" in printed.err
    assert len(rescued) == (not anywhere)
    assert all(load(place).summary() in printed.out and str(place) in printed.err for place in rescued)


def test_commands_name_an_unconverged_estimate(run, tmp_path, capsys):
    assert run("solve", "--set", "solver.max_iterations=1") == 3
    (tmp_path / "merger.toml").write_text("merge = [[1, 2]]\nmarkets = [0]")
    merger = [str(tmp_path / "merger.toml"), "--out", str(tmp_path / "merger"), "--quiet"]
    for command, rest in (("counterfactual", merger), ("table", [])):
        capsys.readouterr()
        assert main([command, str(tmp_path / "out"), *rest]) == 0
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith(f"Warning: The estimate in {tmp_path / 'out'} did not converge")


def test_warnings_are_plain_lines(run, monkeypatch, capsys):
    monkeypatch.setattr(Result, "save", lambda *_: warnings.warn("Mind this.", stacklevel=1))
    assert (run("evaluate", "--quiet"), capsys.readouterr().err) == (0, "Warning: Mind this.\n")


def test_parsing_is_light_and_ctrl_c_while_libraries_load_is_clean():
    script = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from mpec_demand.jobs.main import build_parser, main
build_parser().format_help()
assert not {"numpy", "pandas", "pydantic", "casadi"} & set(sys.modules)
sys.addaudithook(lambda event, about: event == "import" and about[0] == "numpy" and signal.raise_signal(signal.SIGINT))
sys.exit(main(["table", "nowhere"]))
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (130, "Interrupted.\n")


def test_the_help_lists_every_design_and_format():
    assert (set(DESIGNS), DESIGNS[0], set(FORMATS)) == (set(designs.DESIGNS), designs.DEFAULT, set(tables.FORMATS))
