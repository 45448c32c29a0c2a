"""Batches on local processes and on a real Dask cluster, disturbed and undisturbed."""

import json
import os
import random
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

from mpec_demand import InputError, batch, estimate, load
from mpec_demand.cli.main import main
from mpec_demand.tasks.worker import WorkerError, in_parallel
from tests.cli.test_commands import TEXT
from tests.economies import economy, write_model

STUDY = """
[monte_carlo]
design = "gandhi-houde"
seeds = 6

[vary]
gmm.steps = [1, 2]
"""


def figures(summary):
    return summary.drop(columns="seconds")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A batch file, and its undisturbed results on one worker."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml", batch(folder / "study.toml", folder / "out", workers=1)


def test_monte_carlo_figures(study):
    path, summary = study
    table = pd.read_csv(path.parent / "out/monte_carlo.csv").set_index(["gmm.steps", "parameter"]).loc[(2, "sigma[x]")]
    own = summary[summary["gmm.steps"] == "2"]
    miss = own["sigma[x]"] - 2
    expected = [miss.mean(), (miss**2).mean() ** 0.5, (miss.abs() < 1.96 * own["se sigma[x]"]).mean(), 6]
    assert list(table[["bias", "rmse", "coverage", "replications"]]) == pytest.approx(expected)


def test_crossing_resuming_and_failures(tmp_path):
    products, agents = economy()
    write_model(tmp_path, TEXT, products, agents)
    products.assign(shares=products["shares"] / 2).to_csv(tmp_path / "half.csv", index=False)
    (tmp_path / "batch.toml").write_text(
        'models = ["model.toml"]\n[set]\ngmm.steps = 1\n[vary]\ndata.products = ["products.csv", "half.csv", '
        '"late.csv"]\n'
        '[vary.spec]\nnfp = { solver.method = "nfp" }\nlogit = { "demand.sigma" = {} }\n'
    )
    command = ["batch", str(tmp_path / "batch.toml"), "--out", str(tmp_path / "out")]
    assert main(command) == 2
    summary = pd.read_csv(tmp_path / "out/summary.csv").set_index("job")
    assert list(summary["status"]) == ["converged"] * 4 + ["bad input"] * 2
    assert "late.csv does not exist" in summary["message"].iloc[-1]
    expected = estimate(load(tmp_path / "out/jobs/model_half_nfp").model.override({"solver.method": "mpec"}))
    assert summary.loc["model_half_nfp", "objective"] == pytest.approx(expected.objective)

    def written():
        return {path.parent.name: path.stat().st_mtime_ns for path in (tmp_path / "out").glob("jobs/*/job.json")}

    before = written()
    products.to_csv(tmp_path / "late.csv", index=False)
    products.assign(shares=products["shares"] / 3).to_csv(tmp_path / "half.csv", index=False)
    os.utime(tmp_path / "products.csv")
    assert main(command) == 0
    assert {name for name, moment in written().items() if moment == before[name]} == {
        "model_products_nfp",
        "model_products_logit",
    }


@pytest.mark.parametrize("victim", ["batch", "worker"])
def test_killing_at_random_moments_then_resuming(study, victim, tmp_path):
    rng, done = random.Random(victim), 0
    for _ in range(2):
        command = [
            sys.executable,
            "-m",
            "mpec_demand",
            "batch",
            str(study[0]),
            "--out",
            str(tmp_path),
            "--workers",
            "2",
        ]
        with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            wait_until(lambda n=done: len(list(tmp_path.glob("jobs/*/job.json"))) > n or process.poll() is not None)
            time.sleep(rng.uniform(0, 0.15))
            if process.poll() is None and (workers := process.children()):
                (process if victim == "batch" else rng.choice(workers)).kill()
                process.wait()
                wait_until(lambda own=workers: not any(each.is_running() and each.status() != "zombie" for each in own))
        done = len(list(tmp_path.glob("jobs/*/job.json")))
        if victim == "worker":
            break
    pd.testing.assert_frame_equal(figures(batch(study[0], tmp_path, workers=2)), figures(study[1]), check_exact=True)
    assert all(load(folder).converged for folder in tmp_path.glob("jobs/*_*"))


def test_a_crash_a_hang_and_an_exception_spare_the_other_calls():
    calls = [("__import__('os').abort()",), ("__import__('time').sleep(600)",), ("1 / 0",), ("6 * 7",)]
    answers = dict(in_parallel(eval, calls, workers=2, timeouts=[None, 0.2, None, None]))
    assert [answers[k].kind for k in range(3) if isinstance(answers[k], WorkerError)] == [
        "crashed",
        "timeout",
        "failed",
    ]
    assert answers[3] == 42


def test_a_job_past_its_limit_is_recorded_and_redone(tmp_path):
    job = {"monte_carlo": {"design": "sandor", "seeds": 1}}
    assert list(batch(job, tmp_path, timeout=1e-3)["status"]) == ["timeout"]
    assert list(batch(job, tmp_path)["status"]) == ["converged"]
    assert json.loads(next(tmp_path.glob("jobs/*/job.json")).read_text())["format"] == 1


def test_on_dask_with_a_worker_lost(study, tmp_path):
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=str(tmp_path / "dask")) as cluster:
        command = [
            sys.executable,
            "-m",
            "mpec_demand",
            "batch",
            str(study[0]),
            "--out",
            str(tmp_path),
            "--scheduler",
            cluster.scheduler_address,
        ]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            wait_until(lambda: any(tmp_path.glob("jobs/*/job.json")) or process.poll() is not None)
            psutil.Process(cluster.workers[0].pid).kill()
        assert process.returncode == 0
    pd.testing.assert_frame_equal(figures(batch(study[0], tmp_path)), figures(study[1]), check_exact=True)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": ["a.toml"]}, "Did you mean 'models'"),
        ({"models": ["a.toml"], "vary": {"gmm.steps": 1}}, "list of values"),
        ({"monte_carlo": {"design": "sandor", "seeds": 10**9}}, "the limit is 200,000"),
        ({"monte_carlo": {"design": "sandor", "settings": {"product": 5}}}, "Did you mean 'products'"),
        ({"models": ["a/m.toml", "b/m.toml"]}, "Two jobs would be called 'm'"),
    ],
)
def test_mistakes(tables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        batch(tables, tmp_path)
