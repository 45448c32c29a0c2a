"""Worker processes, and how many of them there are."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from mpec_demand import compare, cores, estimate, load
from mpec_demand.parallel import dask_jobs
from mpec_demand.parallel.worker import ON_ONE_CORE, Worker, WorkerError, in_parallel
from tests.economies import demand_model, economy

SCRIPT = """
import os, sys
from mpec_demand.parallel.worker import Worker
print("the script ran", flush=True)
with Worker() as worker:
    print(worker.call(os.getpid), flush=True)
    worker.call(exec, "import time; print('at work', flush=True); time.sleep(600)")
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_crash_a_hang_and_an_exception_spare_the_other_calls():
    calls = [("__import__('os').abort()",), ("__import__('time').sleep(600)",), ("1 / 0",), ("6 * 7",)]
    answers = dict(in_parallel(eval, calls, workers=2, timeouts=[None, 0.2, None, None]))
    assert all(isinstance(answers[k], WorkerError) for k in range(3))
    assert [*(answers[k].kind for k in range(3)), answers[3]] == ["crashed", "timeout", "failed", 42]


def test_a_slow_and_noisy_start_up(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import time; print('Hello', flush=True); time.sleep(1.5)")
    monkeypatch.syspath_prepend(tmp_path)
    with Worker(threads=1) as worker:
        assert worker.call(os.getenv, "OPENBLAS_NUM_THREADS", timeout=1) == "1"
        assert worker.call(eval, "__import__('mpec_demand.parallel.worker').parallel.worker.ON_ONE_CORE.is_set()")
        assert worker.call(eval, "__import__('sys').modules['sitecustomize'].__file__").startswith(str(tmp_path))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["kill", "ctrl-c"])
def test_a_script_needs_no_guard_and_its_workers_end_with_it(ending, tmp_path):
    (tmp_path / "script.py").write_text(f"import signal; signal.signal(2, signal.default_int_handler){SCRIPT}")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    with psutil.Popen([sys.executable, tmp_path / "script.py"], **pipes) as script:
        try:
            assert script.stdout.readline() == "the script ran\n"
            worker = psutil.Process(int(script.stdout.readline()))
            assert (script.stdout.readline(), script.children()) == ("at work\n", [worker])
        finally:
            script.kill() if ending == "kill" else os.killpg(script.pid, signal.SIGINT)
        wait_until(lambda: has_ended(worker))
        assert script.stdout.read().count("Traceback") == (ending == "ctrl-c")  # The script's own.


def test_many_starts_in_a_job_stay_in_its_process(monkeypatch):
    monkeypatch.setattr(ON_ONE_CORE, "is_set", lambda: True)
    monkeypatch.setattr(dask_jobs, "in_parallel", lambda *_: pytest.fail("It started processes."))
    result = estimate(demand_model(solver={"starts": 3, "workers": 3}), *economy(price_tastes=False))
    assert result.tables["minima"]["starts"].sum() == 3


@pytest.mark.parametrize(("allowed", "expected"), [("3", 3), ("64", 8), ("", 8), ("0", 8)])
def test_cores_heed_slurm(allowed, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "quotas", lambda _: [8])
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allowed)
    assert cores.usable_cores() == expected


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"cpu.max": "250000 100000"}),
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "5:memory:/\n4:cpu,cpuacct:/job",
            {"cpu/job/cpu.cfs_quota_us": "150000", "cpu/job/cpu.cfs_period_us": "50000"},
        ),
    ],
)
def test_cores_heed_cgroups(groups, files, tmp_path):
    unlimited = {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}
    texts = {f"sys/fs/cgroup/{name}": text for name, text in (unlimited | files).items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(cores.quotas(tmp_path)) == [3]


def failing_from(count, monkeypatch):
    """Stand in for a worker whose process dies on its call number `count`."""
    calls = iter(range(1, 10))

    def call(_, function, *arguments):
        if next(calls) == count:
            raise WorkerError("crashed", "Its process died.")
        return function(*arguments)

    monkeypatch.setattr(Worker, "call", call)
    return demand_model(), *economy(price_tastes=False)


def test_a_comparison_keeps_mpecs_result_when_nfp_crashes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = failing_from(2, monkeypatch)
    with pytest.warns(match="saved in .*mpec-rescued-"), pytest.raises(WorkerError):
        compare(*case)
    (folder,) = tmp_path.iterdir()
    assert load(folder).objective == pytest.approx(estimate(*case).objective)


def test_a_comparison_goes_on_when_a_loose_run_crashes(monkeypatch):
    with pytest.warns(match="nfp-0.01 did not finish"):
        found = compare(*failing_from(3, monkeypatch), tolerances=[0.01, 1e-9])
    assert list(found.results) == ["mpec", "nfp", "nfp-1e-09"] and found.converged
