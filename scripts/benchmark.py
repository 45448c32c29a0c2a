"""Time this package beside PyBLP, in one run and from the same starts. Run it with nothing else running.

    python scripts/benchmark.py [--write] [PART ...]

The whole of it takes over an hour, nearly all in PyBLP. Times include building the problem and the standard
errors, and exclude imports. Ours is the median of several runs.
"""

import argparse
import os
import statistics
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyblp
from cases import (
    LARGE,
    MODELS,
    ONE_HUGE_MARKET,
    Case,
    example,
    nested,
    petrin,
    speed_design,
    with_distance,
    with_second_choices,
)
from common import ROOT, Table, markdown, publish
from growth import cluster_memory, cluster_speed, memory, merger_seconds, million, scaling
from peer import fastest
from profile_share import kernel_shares

import mpec_demand
from mpec_demand import Model, estimate, simulate
from mpec_demand.jobs.compare import measured
from mpec_demand.kernels.compiling import compiled
from mpec_demand.parallel.worker import Worker
from mpec_demand.results.charts import line_chart

HEADLINE = ("50 × 25 × 1,000", "10 × 500 × 500", "2 × 3,000 × 200")
PEER_SETTINGS = [("L-BFGS-B", False), ("L-BFGS-B", True), ("BFGS", None), ("default", None)]
REAL_SETTINGS = [("default", False), ("L-BFGS-B", True), ("L-BFGS-B", False), ("BFGS", None)]


def timed(task: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = task()
        seconds.append(time.perf_counter() - began)
    return answer, statistics.median(seconds)


def ours(case: Case, repeats: int = 5, **solver: Any) -> tuple[mpec_demand.Result, float]:
    model = case.model.override({f"solver.{key}": value for key, value in solver.items()})
    result, seconds = timed(lambda: estimate(model, case.products, case.agents), repeats)
    assert result.converged, result.convergence.reason
    return result, seconds


def uncached(task: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, with no compiled kernel in the cache."""
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, MPEC_DEMAND_CACHE=empty), Worker() as worker:
        return worker.call(task, *arguments)


def first_run(case: Case) -> str:
    record, _ = uncached(measured, case.model, case.products, case.agents)
    return f"{mpec_demand.Result(record).seconds:.2f}"


def examples() -> Table:
    return beside_peer([(example(name), REAL_SETTINGS) for name in ("nevo", "blp")], ("condensed", "full"))


def richer_models() -> Table:
    return beside_peer([(nested(), REAL_SETTINGS), (petrin(), [("BFGS", True)])], ("condensed",))


def beside_peer(cases: list[tuple[Case, list[Any]]], forms: tuple[str, ...]) -> Table:
    """The first setting is the reference for the estimates. Another counts if it is sooner at the same objective."""
    rows = []
    for case, settings in cases:
        peer = fastest(case, settings[:1])
        other = fastest(case, settings[1:], peer.seconds, peer.objective)
        best = other if np.isfinite(other.objective) and other.seconds < peer.seconds else peer
        for form in forms:
            result, seconds = ours(case, 7 if form == "condensed" else 3, form=form)
            gap = max(
                (np.abs(a - b) / np.maximum(np.abs(b), peer.errors)).max()
                for a, b in ((result.params, peer.estimates), (result.std_errors, peer.errors))
            )
            figures = [
                f"{peer.seconds:.1f}" if "default" in peer.settings else "not run",
                f"{best.seconds:.1f} ({best.settings})",
                f"{seconds:.2f}",
                f"**{best.seconds / seconds:.0f}×**",
            ]
            first = first_run(case) if form == "condensed" else ""
            objectives = f"{result.objective:.7g} ({peer.objective:.7g})"
            rows.append([f"{case.name}, {result.form}", *figures, first, objectives, f"{gap:.0e}"])
            print(rows[-1], flush=True)
    header = ["model", "PyBLP's tutorial, s", "its best, s", "here, s", "lead", "first run, s", "objective (PyBLP's)"]
    return [*header, "gap in estimates and errors"], rows


def large_markets() -> Table:
    rows, series = [], {"PyBLP": [], "NFP here": [], "MPEC here": []}
    for name, settings in LARGE.items():
        runs, objectives, winners = [], [], Counter()
        for seed in range(3 if name in HEADLINE else 1):
            case = speed_design(name, seed=seed, **settings)
            peer = fastest(case, PEER_SETTINGS, limit=300)
            (result, seconds), nested_seconds = ours(case), ours(case, 3, method="nfp")[1]
            runs.append((peer.seconds, nested_seconds, seconds, peer.seconds / seconds))
            objectives.append(f"{result.objective:.6g} ({peer.objective:.6g})")
            winners[peer.settings] += 1
            print(name, seed, peer.settings, runs[-1], objectives[-1], flush=True)
        theirs, nested_seconds, seconds, lead = np.median(runs, axis=0)
        leads = f" ({', '.join(f'{run[-1]:.0f}' for run in runs)})" * (len(runs) > 1)
        figures = [f"{theirs:.1f} ({winners.most_common(1)[0][0]})", f"{seconds:.2f}", f"**{lead:.0f}×**{leads}"]
        rows.append([name, *figures, first_run(case), f"{nested_seconds:.2f}", ", ".join(objectives)])
        print(rows[-1], flush=True)
        for points, value in zip(series.values(), (theirs, nested_seconds, seconds), strict=True):
            points.append((settings["products"], value))
    chart = {name: tuple(np.array(points, dtype=float).T) for name, points in series.items()}
    PLOTS["performance.svg"] = line_chart(
        chart, "Time to estimate the simulated problems", "products in a market", "seconds", True, False
    )
    header = ["markets × products × consumers", "PyBLP's best, s", "MPEC, s", "lead", "first run, s", "NFP here, s"]
    return [*header, "objective (PyBLP's)"], rows


def further_models() -> Table:
    rows = []
    for case in (*map(with_distance, range(3)), with_second_choices()):
        peer, (result, seconds) = fastest(case, PEER_SETTINGS[:1] if case.micro else PEER_SETTINGS), ours(case)
        figures = [f"{peer.seconds:.1f} ({peer.settings})", f"{seconds:.2f}", f"**{peer.seconds / seconds:.0f}×**"]
        rows.append([case.name, *figures, f"{result.objective:.6g} ({peer.objective:.6g})"])
        print(rows[-1], flush=True)
    return ["markets × products × consumers", "PyBLP's best, s", "here, s", "lead", "objective (PyBLP's)"], rows


def wild_starts() -> Table:
    case, generator, ends = example("nevo"), np.random.default_rng(0), Counter()
    for _ in range(50):
        tables = case.model.to_dict()
        for setting in (
            s for own in (tables["demand"]["sigma"], *tables["demand"]["pi"].values()) for s in own.values()
        ):
            setting["start"] *= generator.normal(0, 2)
        result = estimate(Model(**tables), case.products, case.agents)
        ends[f"{result.objective:.5f}", result.converged] += 1
    return ["objective", "converged", "starts"], [[*key, count] for key, count in ends.most_common()]


def agreement() -> Table:
    rows = []
    for path in sorted(MODELS.glob("*.toml")):
        data = JAPAN if "japan" in path.name else {}
        if "japan" in path.name and not data:
            continue
        model = Model.from_file(
            path, {"data.products": data["data.products"]} if path.stem == "chosen_japan_cars" else data
        )
        mpec, nfp = (estimate(model.override({"solver.method": method})) for method in ("mpec", "nfp"))
        gap = ((mpec.params - nfp.params).abs() / np.fmax(mpec.params.abs(), mpec.std_errors)).max()
        rows.append(
            [
                f"`{path.stem}`",
                f"{mpec.objective:.9g}",
                f"{nfp.objective:.9g}",
                f"{gap:.0e}",
                "both" if mpec.converged and nfp.converged else "one" if mpec.converged or nfp.converged else "neither",
            ]
        )
        print(rows[-1], flush=True)
    return ["model", "MPEC's objective", "NFP's", "gap in estimates", "converged"], rows


def mergers() -> Table:
    case = example("blp")
    result = estimate(case.model, case.products, case.agents)
    sigma, pi = np.diag(np.insert(result.params.filter(like="sigma").to_numpy(), 1, 0)), np.zeros((6, 1))
    pi[1] = result.params.filter(like="pi[").item()
    theirs = case.run_peer(sigma=sigma, pi=pi, optimization=pyblp.Optimization("return"), check_optimality="gradient")
    rows = []
    for firms in ([15, 16], [18, 19]):
        owners = case.products["firm_ids"].replace(firms[1], firms[0])

        def peer_merger(owners: Any = owners) -> Any:
            prices = theirs.compute_prices(firm_ids=owners, costs=theirs.compute_costs())
            (
                theirs.compute_shares(prices),
                theirs.compute_consumer_surpluses(),
                theirs.compute_consumer_surpluses(prices),
            )
            return prices

        # The two take turns, so that a change in the machine's speed affects both.
        rounds = [(timed(peer_merger), timed(partial(result.counterfactual, merge=[firms]), 5)) for _ in range(7)]
        (prices, _), (found, _) = rounds[-1]
        peer_seconds, seconds = np.median([[run[1] for run in each] for each in rounds], axis=0)
        solved = case.products["market_ids"].isin(found.markets.query("status == 'equilibrium'")["market_ids"])
        gap = np.abs(found.products["price"] / prices[:, 0] - 1)[solved].max()
        rows.append(
            [
                f"BLP's cars, 20 markets, firms {firms}",
                f"{peer_seconds:.2f}",
                f"{seconds:.3f}",
                f"**{peer_seconds / seconds:.1f}×**",
                f"{uncached(merger_seconds, 'blp', firms):.2f}",
                f"{gap:.0e}",
            ]
        )
    made = simulate(**ONE_HUGE_MARKET)
    large = estimate(made.model, made.products, made.agents)
    found, seconds = timed(lambda: large.counterfactual(merge=[[1, 2]]))
    assert found.converged
    rows.append(["1 × 10,000 × 200, ten firms", "not run", f"{seconds:.2f}", "", "", ""])
    return ["merger", "PyBLP, s", "here, s", "lead", "first run, s", "gap in prices"], rows


def workers() -> Table:
    study = {"monte_carlo": {"design": "dube-fox-su", "seeds": 80, "keep_results": False}}

    def run(count: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return timed(lambda: mpec_demand.batch(study, folder, workers=count, progress=False))[1]

    one, two = np.median([[run(1), run(2)] for _ in range(3)], axis=0)
    return ["jobs", "one worker, s", "two, s", "ratio"], [[80, f"{one:.1f}", f"{two:.1f}", f"**{one / two:.2f}**"]]


def profile() -> Table:
    cases = [example("nevo"), example("blp"), *(speed_design(name, **LARGE[name]) for name in LARGE)]
    return kernel_shares(cases)


SPEED = (examples, richer_models, large_markets, further_models, mergers, workers, profile)
CLUSTERS = (cluster_speed, cluster_memory)
"""These come last, because starting a Dask cluster holds this process to one thread from then on."""
PARTS = {part.__name__: part for part in (*SPEED, scaling, million, memory, wild_starts, agreement, *CLUSTERS)}
PLOTS: dict[str, str] = {}
JAPAN: dict[str, str] = {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the tables and the plot into docs/")
    parser.add_argument("--japan", type=Path, metavar="DIR", help="the Japanese cars' data; see models/japan_cars.toml")
    options = parser.parse_args()
    if options.japan:
        JAPAN.update({f"data.{part}": os.fspath(options.japan / f"{part}.csv") for part in ("products", "agents")})
    warnings.simplefilter("ignore")
    estimate(MODELS / "nevo.toml")  # Loads IPOPT.
    for module in ("logit", "shares", "share_solves", "pricing", "prices", "nests"):
        compiled(module)
    for name in options.parts or PARTS:
        publish("performance.md", name, markdown(*PARTS[name]()), options.write)
        for file, plot in PLOTS.items() if options.write else ():
            (ROOT / "docs/images" / file).write_text(plot + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
