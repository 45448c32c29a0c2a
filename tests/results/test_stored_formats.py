"""Folders stored by released versions. Never regenerate them: a new format gets a folder of its own."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from mpec_demand import batch, load

pytestmark = pytest.mark.parametrize("stored", sorted(Path(__file__).parent.glob("format-*")), ids=lambda p: p.name)


def test_an_estimate_opens_whole(stored):
    result, document = load(stored / "estimate"), json.loads((stored / "estimate/result.json").read_text())
    assert result.converged and result.objective == document["objective"]
    assert result.params.to_dict() == {name: each["estimate"] for name, each in document["parameters"].items()}
    assert result.std_errors.to_dict() == pytest.approx({k: v["se"] for k, v in document["parameters"].items()})
    assert list(result.products["markup"]) == pytest.approx(pd.read_csv(stored / "estimate/products.csv")["markup"])
    assert "beta[prices]" in result.report()


def test_a_stored_estimate_still_gives_the_stored_counterfactual(stored):
    before, now = load(stored / "counterfactual"), load(stored / "estimate").counterfactual(merge=[[1, 2]])
    assert before.converged and before.summary()
    assert list(now.products["price"]) == pytest.approx(list(before.products["price"]), rel=1e-8)


def test_a_comparison_opens_whole(stored):
    comparison = load(stored / "comparison")
    assert set(comparison.results) == {"mpec", "nfp"}
    assert list(comparison.params["mpec"]) == pytest.approx(list(comparison.params["nfp"]), rel=1e-6)
    assert "<svg" in comparison.report()


def test_a_batch_resumes_without_redoing_its_jobs(stored, tmp_path):
    shutil.copytree(stored / "batch", tmp_path / "batch")
    summary = batch(stored / "study.toml", tmp_path / "batch")
    old = pd.read_csv(stored / "batch/summary.csv")
    for column in ("seconds", "objective"):
        assert list(summary[column]) == pytest.approx(list(old[column]), rel=1e-12)
    assert load(tmp_path / "batch/jobs/study_0").converged
