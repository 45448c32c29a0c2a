"""The parts of the benchmark that follow time and memory as problems grow, on one machine and on a Dask cluster."""

import itertools
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from cases import LARGE, ONE_HUGE_MARKET, Case, example, nested, petrin, speed_design
from common import Table

from mpec_demand import Model, Result, estimate, simulate
from mpec_demand.inputs.model import specification_of
from mpec_demand.jobs.compare import measured, peak_bytes
from mpec_demand.nlp.size import memory_needed
from mpec_demand.parallel.worker import Worker
from mpec_demand.problem.build import build_problem

BASE = {"markets": 10, "products": 300, "consumers": 300, "intercept": -4}
GROWTH = [
    BASE | {key: 10 * BASE[key] for key in keys}
    for keys in ((), ("products",), ("markets",), ("consumers",), ("products", "consumers"))
]
MILLION = {"markets": 200, "products": 5000, "consumers": 200, "intercept": -7}
SPREAD = {"markets": 100, "products": 500, "consumers": 2000, "intercept": -4}


def shape(settings: dict[str, Any]) -> str:
    return " × ".join(f"{settings[name]:,}" for name in ("markets", "products", "consumers"))


def in_fresh_process(model: Model, products: Any, agents: Any) -> tuple[Result, float]:
    with Worker() as worker:
        record, memory = worker.call(measured, model, products, agents)
    return Result(record), memory


def merger_seconds(name: str, firms: list[int]) -> float:
    """Of the first counterfactual after an example's estimate."""
    case = example(name)
    result, began = estimate(case.model, case.products, case.agents), time.perf_counter()
    result.counterfactual(merge=[firms])
    return time.perf_counter() - began


def memory() -> Table:
    """The estimate that is checked before solving, beside the peak that it should foresee."""
    nevo, cars = example("nevo"), example("blp")
    dummies = speed_design("500 dummies in 20,000 rows", markets=40, products=500, consumers=50, intercept=-4)
    dummies = changed(dummies, {"demand.linear": "1 + x1 + x2 + x3 + prices + C(product_ids)"})
    cases = [nevo, changed(nevo, {"solver.form": "full"}), cars, changed(cars, {"solver.form": "full"})]
    cases += [nested(), petrin(), dummies, changed(dummies, {"demand.sigma": {}})]
    designs = LARGE | {shape(settings): settings for settings in (*GROWTH[1:], ONE_HUGE_MARKET, MILLION)}
    rows = []
    for case in itertools.chain(cases, (speed_design(name, **settings) for name, settings in designs.items())):
        result, peak = in_fresh_process(case.model, case.products, case.agents)
        problem = build_problem(specification_of(case.model), case.products, case.agents)
        foreseen = memory_needed(problem, result.form) / 2**20
        rows.append([f"{case.name}, {result.form}", f"{foreseen:,.0f}", f"{peak:,.0f}", f"{foreseen / peak:.2f}"])
        print(rows[-1], flush=True)
    return ["problem", "estimate, MiB", "peak, MiB", "ratio"], rows


def changed(case: Case, settings: dict[str, Any]) -> Case:
    return replace(case, model=case.model.override(settings))


def scaling() -> Table:
    """The sizes take turns, and each is compared with the smallest in its own round."""
    designs = [simulate(**settings) for settings in GROWTH]

    def step(made: Any) -> float:
        return estimate(made.model, made.products, made.agents).history["seconds"].diff().median()

    rounds = np.array([[statistics.median(map(step, designs[:1] * 5)), *map(step, designs[1:])] for _ in range(3)])
    figures = zip(GROWTH, np.median(rounds, axis=0), np.median(rounds / rounds[:, :1], axis=0), strict=True)
    rows = [[shape(settings), f"{seconds:.4f}", f"{ratio:.1f}"] for settings, seconds, ratio in figures]
    return ["markets × products × consumers", "seconds an iteration", "ratio"], rows


def million() -> Table:
    made = simulate(**MILLION)
    result, memory = in_fresh_process(made.model, made.products, made.agents)
    miss = (result.params - made.truth).abs()
    data = made.products.memory_usage().sum() / 2**30
    row = [result.converged, f"{result.seconds:.0f}", result.iterations, f"{memory / 1024:.1f} + {data:.1f} of data"]
    header = ["converged", "seconds", "iterations", "GiB", "largest error", "in standard errors"]
    return header, [[*row, f"{miss.max():.3f}", f"{(miss / result.std_errors).max():.1f}"]]


@contextmanager
def in_parquet(settings: dict[str, Any]) -> Iterator[Model]:
    """A simulated design's model, whose data are folders of ten Parquet files each."""
    made = simulate(**settings)
    with tempfile.TemporaryDirectory() as folder:
        paths = {"products": Path(folder, "products"), "agents": Path(folder, "agents")}
        for role, path in paths.items():
            path.mkdir()
            table = getattr(made, role)
            for part, rows in table.groupby(table["market_ids"] * 10 // settings["markets"]):
                rows.to_parquet(path / f"part-{part}.parquet", index=False)
        yield made.model.override({"data": {role: str(path) for role, path in paths.items()}})


def local_cluster(workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None, memory_limit=None)


def cluster_speed() -> Table:
    """The two clusters take turns. Only one is up at a time, because an idle one uses the cores too."""
    with in_parquet(SPREAD) as model, in_parquet(BASE) as small:
        local = estimate(model).params
        rounds = np.array([[_on_cluster(workers, model, small, local) for workers in (1, 2)] for _ in range(5)])
    seconds, busy, _ = np.median(rounds, axis=0).T
    ratios = np.sort(rounds[:, 0, 0] / rounds[:, 1, 0])
    ratio = f"**{np.median(ratios):.2f}** ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    row = [shape(SPREAD), *(f"{each:.1f}" for each in seconds), ratio, f"{busy[0]:.1f} and {busy[1]:.1f}"]
    header = ["problem", "one worker, s", "two, s", "ratio (range)", "workers' processor time, s"]
    return [*header, "relative gap from the local estimate"], [[*row, f"{rounds[..., 2].max():.0e}"]]


def _on_cluster(workers: int, model: Model, small: Model, local: Any) -> tuple[float, float, float]:
    """The seconds, the workers' processor time, and the gap. The `small` model first loads the package there."""
    with local_cluster(workers) as cluster, cluster.get_client() as watcher:
        client_run(small, cluster.scheduler_address)
        before = sum(watcher.run(time.process_time).values())
        seconds, _, params = client_run(model, cluster.scheduler_address)
        return seconds, sum(watcher.run(time.process_time).values()) - before, np.abs(params / local - 1).max()


def client_run(model: Model, scheduler: str) -> tuple[float, float, Any]:
    """The seconds, the rise in this process's peak memory in MiB, and the estimates."""
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    result = estimate(model, scheduler=scheduler)
    assert result.converged, result.convergence.reason
    return time.perf_counter() - began, (peak_bytes() - before) / 2**20, result.params


def cluster_memory() -> Table:
    """The client and the two workers are new processes for each size."""
    rows = []
    for settings in (SPREAD | {"consumers": 200}, SPREAD, MILLION):
        with in_parquet(settings) as model, local_cluster(2) as cluster, Worker() as client:
            peak = client.call(client_run, model, cluster.scheduler_address)[1]
            with cluster.get_client() as watcher:
                workers = sum(watcher.run(peak_bytes).values()) / 2**20
        rows.append([shape(settings), f"{peak:,.0f}", f"{workers:,.0f}"])
    return ["markets × products × consumers", "client, MiB", "both workers, MiB"], rows
