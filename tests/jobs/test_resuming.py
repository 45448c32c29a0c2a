"""Which jobs a second run redoes. They run in this process here, so that they can be counted and obstructed."""

import errno
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

from mpec_demand import InputError, Result, batch, load
from mpec_demand.jobs import batch as run
from mpec_demand.jobs import batch_plan as plan
from mpec_demand.jobs import batch_records as records
from tests.economies import economy, write_model

LOGIT = '[demand]\nlinear = "1 + prices + x"\ninstruments = ["w", "v"]\n'
STORED = Path(__file__).parent.parent / "results/format-1"


@pytest.fixture
def ran(monkeypatch):
    names = []

    def here(function, calls, *_):
        for position, call in enumerate(calls):
            names.append(call[0].name)
            try:
                yield position, function(*call)
            except InputError as error:
                yield position, error

    monkeypatch.setattr(run, "in_parallel", here)
    return names


@pytest.fixture
def again(tmp_path, ran):
    """Runs a batch of one model."""
    model = write_model(tmp_path, LOGIT, economy()[0])
    return lambda: batch(model, tmp_path / "out").iloc[0]


def cut(path):
    path.write_bytes(path.read_bytes()[:300])


def fill_the_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("damage", [cut, Path.unlink])
@pytest.mark.parametrize("patterns", ["result.json", "*.zip", "products.csv", "job.json", "result.json *.zip"])
def test_a_damaged_job_is_redone(again, ran, patterns, damage, tmp_path):
    first, home = again(), tmp_path / "out/jobs/model"
    for pattern in patterns.split():
        damage(next(home.glob(pattern)))
    assert (again().status, again().status, len(ran)) == ("converged", "converged", 2)
    assert load(home).objective == first.objective
    assert len(pd.read_csv(home / "products.csv")) == len(economy()[0])


def test_a_job_that_holds_another_result_is_redone(again, ran, tmp_path):
    first = again()
    load(STORED / "estimate").save(tmp_path / "out/jobs/model")
    again()
    assert (len(ran), load(tmp_path / "out/jobs/model").objective) == (2, first.objective)


def test_whole_jobs_are_not_redone_or_even_read(again, ran, tmp_path, monkeypatch):
    again()
    with monkeypatch.context() as patch:
        patch.setattr(records, "read_folder", lambda _: pytest.fail("It read an untouched job."))
        again()
    shutil.copytree((tmp_path / "out").rename(tmp_path / "copy"), tmp_path / "out")
    (tmp_path / "out/jobs/model/report.html").unlink()
    assert (again().status, len(ran)) == ("converged", 1)


@pytest.mark.parametrize("name", ["model.toml", "products.csv"])
def test_a_slip_that_is_undone_costs_no_work(again, ran, name, tmp_path):
    first = again()
    (tmp_path / name).rename(tmp_path / "away")
    assert again().status == "bad input"
    (tmp_path / "away").rename(tmp_path / name)
    ran.clear()
    pd.testing.assert_series_equal(again(), first)
    assert not ran


def test_a_new_key_with_a_default_redoes_nothing(ran, tmp_path, monkeypatch):
    class Wider(plan.MonteCarlo):
        antithetic: bool = False

    monkeypatch.setattr(plan, "MonteCarlo", Wider)
    shutil.copytree(STORED / "batch", tmp_path, dirs_exist_ok=True)
    assert (list(batch(STORED / "study.toml", tmp_path)["status"]), ran) == (["converged"] * 2, [])
    jobs = [plan.plan([STORED / "study.toml"], given)[0] for given in ({}, {"monte_carlo.antithetic": True})]
    assert jobs[0].fingerprint() != jobs[1].fingerprint()


def test_a_model_keeps_its_released_fingerprint(tmp_path):
    (tmp_path / "data.csv").write_bytes(b"shares\n0.1\n")
    tables = 'sigma = { x = 1 }\nnests = "a"\n[supply]\ncosts = "1"\n[gmm]\nsteps = 1\n[solver]\nstarts = 2\n'
    (tmp_path / "model.toml").write_text(f'[data]\nproducts = "data.csv"\n{LOGIT}{tables}')
    assert plan.plan([tmp_path / "model.toml"], {})[0].fingerprint().startswith("99eef644606cd410")


@pytest.mark.parametrize("name", ["model/job.json", "model/result.json", "other/job.json"])
def test_a_newer_format_stops_the_batch(again, name, tmp_path):
    again()
    (path := tmp_path / "out/jobs" / name).parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"format": 2}))
    before = {path: path.read_bytes() for path in (tmp_path / "out").rglob("[!.]*.*")}
    with pytest.raises(InputError, match="format 2"):
        again()
    assert {path: path.read_bytes() for path in before} == before


def test_a_job_that_cannot_be_saved_keeps_its_figures(again, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Result, "save", fill_the_disk)
        patch.setattr(run, "write_record", fill_the_disk)
        with pytest.warns(UserWarning, match="job.json"):
            unsaved = again()
    assert unsaved.status == "failed" and "No space" in unsaved.message
    assert unsaved["beta[prices]"] == again()["beta[prices]"]


def test_a_summary_that_cannot_be_saved_goes_elsewhere(again, tmp_path, monkeypatch):
    save = run.replace_files
    monkeypatch.setattr(
        run, "replace_files", lambda place, *rest: (fill_the_disk if place.name == "out" else save)(place, *rest)
    )
    with pytest.raises(OSError, match="The tables are in .*out-rescued"):
        again()
    assert list(pd.read_csv(next(tmp_path.glob("out-rescued-*/summary.csv")))["status"]) == ["converged"]


def test_one_batch_at_a_time(again, tmp_path):
    (tmp_path / "out/jobs").mkdir(parents=True)
    with FileLock(tmp_path / "out/jobs/.lock"), pytest.raises(InputError, match="Another batch"):
        again()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks(again, code, monkeypatch):
    def refuse(*_):
        raise OSError(code, "No locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert again().status == "converged"
