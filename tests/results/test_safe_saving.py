"""A folder holds one whole result, whatever happens while it is being saved."""

import errno
import itertools
import json
import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from mpec_demand import Comparison, InputError, estimate, load, simulate
from mpec_demand.results import locking
from tests.economies import demand_model, economy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ELSEWHERE = ".saving-00000000-1-00000000"


@pytest.fixture(scope="module")
def pairs():
    """An old and a new one of each kind."""
    results = [estimate(demand_model(demand__sigma={}), *economy(seed)) for seed in (0, 1)]
    return {
        "estimate": results,
        "counterfactual": [each.counterfactual(merge=[[1, 2]]) for each in results],
        "comparison": [Comparison({"mpec": each, "nfp": each}, {"mpec": 1.0, "nfp": 2.0}) for each in results],
        "simulation": [simulate(markets=2, products=3, consumers=5, seed=seed) for seed in (0, 1)],
    }


def contents(folder, hidden=False):
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return {str(path): (folder / path).read_bytes() for path in paths if hidden or not str(path).startswith(".")}


def before_each(monkeypatch, names, action):
    for name in names:
        original = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given, original=original: (action(), original(*given))[1])


@pytest.mark.parametrize("kind", ["estimate", "counterfactual", "comparison", "simulation"])
def test_a_kill_at_any_step_never_mixes_two_results(pairs, kind, tmp_path, monkeypatch):
    """A copy of the folder before each step is what a kill at that moment would leave."""
    (old, new), folder, moments = pairs[kind], tmp_path / "out", []
    old.save(folder)
    before = contents(folder)
    with monkeypatch.context() as patch:
        copy = lambda: moments.append(shutil.copytree(folder, tmp_path / str(len(moments))))  # noqa: E731
        before_each(patch, ["rename", "replace", "fsync"], copy)
        new.save(folder)
    after, seen = contents(folder), set()
    for moment in moments:
        found = {name: content for name, content in contents(moment).items() if not name.endswith(".zip")}
        is_new = found.items() <= after.items()
        assert is_new or found.items() <= before.items()
        seen.add(is_new)
        if kind != "simulation":
            with warnings.catch_warnings(record=True, action="always") as caught:
                assert load(moment).summary() == (new if is_new else old).summary()
            absent = [name for name in after.keys() - found.keys() if "/" not in name and not name.endswith(".zip")]
            assert all(name in "".join(str(each.message) for each in caught) for name in absent)
    assert seen == {False, True}
    new.save(middle := moments[len(moments) * 3 // 4])
    assert contents(middle, hidden=True) == after


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")], ids=type)
@pytest.mark.parametrize("kind", ["estimate", "simulation"])
def test_an_interrupted_save_leaves_every_old_file(pairs, kind, error, tmp_path, monkeypatch):
    old, new = pairs[kind]
    old.save(tmp_path)
    before = contents(tmp_path, hidden=True)
    for failing in itertools.count():
        steps = itertools.count()

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise error

        with monkeypatch.context() as patch:
            before_each(patch, ["rename", "replace"], fail)
            patch.setattr(os, "fsync", lambda file: fail() if os.path.isfile(file) else None)
            try:
                new.save(tmp_path)
                break
            except type(error) as raised:
                assert isinstance(raised, KeyboardInterrupt) or f"Cannot save in {tmp_path}" in str(raised)
        assert contents(tmp_path, hidden=True) == before
    assert failing > 2 * len(before)


def test_two_writers_and_a_reader(pairs, tmp_path):
    results, folder = pairs["estimate"], tmp_path / "shared"
    for number, result in enumerate(results):
        result.save(tmp_path / str(number))
    results[0].save(folder)
    with ThreadPoolExecutor(2) as pool:
        for _ in range(8):
            saves = [pool.submit(result.save, folder) for result in results]
            while not all(save.done() for save in saves):
                assert load(folder).objective in [result.objective for result in results]
            assert [save.result() for save in saves] == [None, None]
            assert contents(folder, hidden=True) in [contents(tmp_path / name) for name in "01"]


def test_a_reader_that_a_writer_overtakes(pairs, tmp_path, monkeypatch):
    (old, new), read = pairs["estimate"], Path.read_bytes
    old.save(tmp_path)

    def overtaken(path):
        monkeypatch.undo()
        return (read(path), new.save(tmp_path))[0]

    monkeypatch.setattr(Path, "read_bytes", overtaken)
    assert load(tmp_path).objective == new.objective


def test_another_machines_lock_holds_until_it_is_stale(pairs, tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "PATIENCE", 0.05)
    (tmp_path / ELSEWHERE).mkdir()
    os.utime(tmp_path / ELSEWHERE, (2**33, 2**33))
    with pytest.raises(OSError, match="another process is still saving"):
        pairs["estimate"][0].save(tmp_path)
    os.utime(tmp_path / ELSEWHERE, (0, 0))
    pairs["estimate"][0].save(tmp_path)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("kind", "name"),
    [("estimate", "products.csv"), ("estimate", "report.html"), ("counterfactual", "firms.csv")],
)
def test_another_results_file_is_named(pairs, kind, name, tmp_path):
    for each, folder in zip(pairs[kind], "ab", strict=True):
        each.save(tmp_path / folder)
    shutil.copy(tmp_path / "b" / name, tmp_path / "a")
    with pytest.warns(UserWarning, match=f"{name} .* another result"):
        assert load(tmp_path / "a").summary() == pairs[kind][0].summary()


def test_a_spreadsheets_copy_and_a_deleted_report_are_no_fault(pairs, tmp_path):
    result = pairs["estimate"][0]
    result.save(tmp_path)
    table = pd.read_csv(tmp_path / "products.csv").sort_values("price").assign(note="café")
    table.to_csv(tmp_path / "products.csv", sep=";", decimal=",", float_format="%.7g", index=False, encoding="cp1252")
    (tmp_path / "report.html").unlink()
    before = contents(tmp_path, hidden=True)
    assert load(tmp_path).summary() == result.summary()
    assert contents(tmp_path, hidden=True) == before


def test_a_stored_comparison_with_another_run_is_refused(pairs, tmp_path):
    shutil.copytree(Path(__file__).parent / "format-1/comparison", tmp_path, dirs_exist_ok=True)
    pairs["estimate"][0].save(tmp_path / "nfp")
    with pytest.raises(InputError, match="nfp is not the run"):
        load(tmp_path)


@pytest.mark.parametrize(("kind", "name"), [("estimate", "result.json"), ("comparison", "nfp/result.json")])
def test_a_newer_format_is_left_alone(pairs, kind, name, tmp_path):
    pairs[kind][0].save(tmp_path)
    (tmp_path / name).write_text(json.dumps({"format": 2}))
    before = contents(tmp_path, hidden=True)
    with pytest.raises(InputError, match="format 2.*Upgrade"):
        pairs[kind][1].save(tmp_path)
    assert contents(tmp_path, hidden=True) == before


def test_a_report_that_fails_costs_only_the_report(pairs, tmp_path, monkeypatch):
    old, new = pairs["comparison"]
    old.save(tmp_path)
    monkeypatch.setattr(Comparison, "report", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="saved, but without .*report.html"):
        new.save(tmp_path)
    assert load(tmp_path).summary() == new.summary()
    assert not (tmp_path / "report.html").exists()
