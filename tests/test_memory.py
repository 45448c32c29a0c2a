"""Every kind of limit on memory is heeded, before the arrays that would break it are built."""

import sys
import tracemalloc

import psutil
import pytest

from mpec_demand import InputError, estimate, linear_iv, memory
from tests.towns import logit, towns

GIB = 2**30


def lay_out(folder, monkeypatch, files):
    """Stand in for the files of a Linux machine."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    monkeypatch.setattr(memory, "Path", lambda first, *rest: folder.joinpath(first.lstrip("/"), *rest))


def allowance():
    left, source = memory.room()
    return pytest.approx(left + psutil.Process().memory_info().rss, abs=2**25), source


@pytest.mark.parametrize(
    "files",
    [
        {"sys/fs/cgroup/memory.max": f"{2 * GIB}\n"},
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
            "sys/fs/cgroup/slurm/job_7/memory.max": f"{2 * GIB}\n",
            "sys/fs/cgroup/slurm/memory.max": f"{3 * GIB}\n",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/uid_1/job_7\n",
            "sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.limit_in_bytes": f"{2 * GIB}\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{2**63 - 4096}\n",
        },
    ],
    ids=["container", "version 2", "version 1"],
)
def test_cgroups(files, tmp_path, monkeypatch):
    lay_out(tmp_path, monkeypatch, files)
    assert allowance() == (2 * GIB, "the container's or job's cgroup")


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_MEM_PER_NODE": "2048"},
        {"SLURM_MEM_PER_NODE": "2G"},
        {"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "4"},
    ],
)
def test_slurm(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert allowance() == (2 * GIB, "the SLURM job's allowance")


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v.")
def test_ulimit(monkeypatch):
    import resource

    limit = psutil.Process().memory_info().vms + GIB // 2
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limit if kind == resource.RLIMIT_AS else -1, -1))
    with pytest.raises(InputError, match=r"needs about 1.0 GiB of memory, and ulimit -v leaves 5\d\d MiB"):
        memory.require_memory(GIB, "This", "Do less.")


@pytest.mark.parametrize(
    "run",
    [
        lambda data: estimate(logit(demand__linear="prices + C(product_ids)"), data),
        lambda data: estimate(logit(demand__instruments="C(product_ids)"), data),
        lambda data: estimate(logit(demand__sigma=["size"], integration__size=100_000), data),
        lambda data: linear_iv(data, "prices", "C(product_ids)"),
    ],
    ids=["dummies", "instruments", "agents", "linear_iv"],
)
def test_nothing_large_is_built_before_the_refusal(run, monkeypatch):
    data = towns(markets=40, products=1000)
    monkeypatch.setattr(memory, "room", lambda: (200 * 2**20, "the test"))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the test leaves 200 MiB"):
            run(data)
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
    finally:
        tracemalloc.stop()
