"""When the kernels are compiled, and where they are kept."""

import os
import subprocess
import sys

import pytest

from mpec_demand.kernels import compiling
from tests.economies import MODELS, chosen_model, demand_model, economy, problem_of


def python(code, cache):
    command = [sys.executable, "-c", code]
    return subprocess.Popen(
        command, env=os.environ | {"MPEC_DEMAND_CACHE": str(cache)}, stdout=subprocess.PIPE, text=True
    )


def test_a_small_first_run_does_not_load_the_compiler(tmp_path):
    code = (
        f"import sys, mpec_demand; mpec_demand.estimate({str(MODELS / 'nevo.toml')!r}); print('numba' in sys.modules)"
    )
    assert python(code, tmp_path).communicate()[0].strip() == "False"
    assert not list(tmp_path.iterdir())


def test_workers_that_start_together_compile_once(tmp_path):
    code = """
from numba.core import event
from mpec_demand.kernels.compiling import compiled
with event.install_recorder("numba:compile") as events:
    compiled("logit")
print(int(bool(events.buffer)))
"""
    workers = [python(code, tmp_path) for _ in range(3)]
    assert sorted(worker.communicate()[0].strip() for worker in workers) == ["0", "0", "1"]


def test_a_cache_that_cannot_be_written_gives_way_to_a_private_one(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(compiling, "folder", lambda: tmp_path / "file" / "cache")
    found = compiling._writable_folder.__wrapped__()
    assert found.is_dir() and tmp_path not in found.parents


@pytest.mark.parametrize(
    ("work", "warm", "spent", "expected"),
    [
        (1e4, True, 99, False),
        (1e6, False, 0, False),
        (1e6, True, 0, True),
        (1e6, False, 99, True),
        (1e8, False, 0, True),
    ],
)
def test_compiling_must_pay(work, warm, spent, expected, monkeypatch):
    monkeypatch.setattr(compiling, "_work", lambda _: work)
    monkeypatch.setattr(compiling, "_is_compiled", lambda _: warm)
    monkeypatch.setattr(compiling, "_spent", [spent])
    assert compiling.is_worthwhile(problem_of(demand_model(), *economy())) == expected
    assert not compiling.is_worthwhile(problem_of(chosen_model(solver__kernels="numpy"), *economy()))
