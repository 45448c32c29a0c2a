"""Batches on local processes and on a real Dask cluster, disturbed and undisturbed."""

import json
import os
import random
import shutil
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

from mpec_demand import InputError, batch, estimate, load
from mpec_demand.jobs.main import main
from mpec_demand.parallel.dask_jobs import on_cluster
from tests.economies import economy, write_model
from tests.jobs.test_commands import TEXT
from tests.jobs.test_workers import has_ended, wait_until

STUDY = """
[monte_carlo]
design = "gandhi-houde"
seeds = 6

[vary]
gmm.steps = [1, 2]
"""


def figures(summary):
    return summary.drop(columns="seconds")


def start_batch(path, out, *options):
    command = [sys.executable, "-m", "mpec_demand", "batch", path, "--out", out, *options]
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def statuses(out):
    return [json.loads(path.read_text())["status"] for path in out.glob("jobs/*/job.json")]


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


def test_a_study_that_spans_a_change_of_its_model_says_so(study, tmp_path):
    shutil.copytree(study[0].parent / "out", tmp_path / "out")
    for path in sorted(tmp_path.glob("out/jobs/*/job.json"))[:3]:
        path.write_text(path.read_text().replace('"revision": 1', '"revision": 2'))
    with pytest.warns(UserWarning, match="mixes two estimators"):
        batch(study[0], tmp_path / "out", workers=1)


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
    rng, total = random.Random(victim), len(study[1])
    for _ in range(2 if victim == "batch" else 1):
        done = statuses(tmp_path).count("converged")
        with start_batch(study[0], tmp_path, "--workers", "2") as process:
            wait_until(lambda n=done: statuses(tmp_path).count("converged") > n or process.poll() is not None)
            time.sleep(rng.uniform(0, 0.03))
            workers = process.children()
            (process if victim == "batch" else rng.choice(workers)).kill()
            process.wait()
            wait_until(lambda own=workers: all(map(has_ended, own)))
        assert done < statuses(tmp_path).count("converged") < total
        assert statuses(tmp_path).count("crashed") == (victim == "worker")
    kept = {path: text for path in tmp_path.glob("jobs/*/job.json") if '"converged"' in (text := path.read_text())}
    pd.testing.assert_frame_equal(figures(batch(study[0], tmp_path, workers=2)), figures(study[1]), check_exact=True)
    assert {path: path.read_text() for path in kept} == kept
    assert all(load(folder).converged for folder in tmp_path.glob("jobs/*_*"))


def test_a_job_past_its_limit_is_recorded_and_redone(tmp_path):
    job = {"monte_carlo": {"design": "sandor", "seeds": 1}}
    assert list(batch(job, tmp_path, timeout=1e-3)["status"]) == ["timeout"]
    assert list(batch(job, tmp_path)["status"]) == ["converged"]
    assert json.loads(next(tmp_path.glob("jobs/*/job.json")).read_text())["format"] == 1


def test_leaving_dask_stops_the_jobs(cluster, tmp_path):
    mark = tmp_path / "pid"
    endless = f"import os, pathlib, time; pathlib.Path({str(mark)!r}).write_text(str(os.getpid())); time.sleep(600)"
    awaiting = f"import os, time\nwhile not os.path.exists({str(mark)!r}): time.sleep(0.01)"
    ends = on_cluster(cluster.scheduler_address, exec, [(endless,), (awaiting,)], [None, 120])
    assert next(ends) == (1, None)
    wait_until(mark.read_text)
    job = psutil.Process(int(mark.read_text()))
    assert not has_ended(job)
    ends.close()
    wait_until(lambda: has_ended(job))


def test_on_dask_with_a_worker_lost(study, cluster, tmp_path):
    with start_batch(study[0], tmp_path, "--scheduler", cluster.scheduler_address) as process:
        wait_until(lambda: statuses(tmp_path) or process.poll() is not None)
        psutil.Process(cluster.workers[0].pid).kill()
        assert len(statuses(tmp_path)) < len(study[1])
        assert process.wait() == 0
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
