"""Time this package beside PyBLP, in one run and from the same starts. Run it with nothing else running.

    python scripts/benchmark.py [--write] [PART ...]

The whole of it takes about 45 minutes, nearly all in PyBLP. Times include building the problem and the standard
errors, and exclude imports. Ours is the median of several runs.
"""

import argparse
import itertools
import os
import statistics
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyblp
from cases import MODELS, Case, example, nested, petrin, speed_design
from common import ROOT, markdown, publish
from peer import fastest
from profile_share import kernel_shares

import mpec_demand
from mpec_demand import Model, estimate, simulate
from mpec_demand.inputs.model import specification_of
from mpec_demand.jobs.compare import measured
from mpec_demand.nlp.size import memory_needed
from mpec_demand.parallel.worker import Worker
from mpec_demand.problem.build import build_problem
from mpec_demand.results.charts import line_chart

LARGE = {  # The settings of `simulate`, and the lead over PyBLP that is wanted.
    "50 × 25 × 1,000": ({"markets": 50, "products": 25, "consumers": 1000}, 15),
    "the same, outside share near 0.1": ({"markets": 50, "products": 25, "consumers": 1000, "intercept": 0.7}, 15),
    "500 × 25 × 1,000": ({"markets": 500, "products": 25, "consumers": 1000}, 15),
    "10 × 500 × 500": ({"markets": 10, "products": 500, "consumers": 500, "intercept": -4}, 15),
    "2 × 3,000 × 200": ({"markets": 2, "products": 3000, "consumers": 200, "intercept": -6}, 75),
    "5 × 1,000 × 500 with supply": (
        {"markets": 5, "products": 1000, "consumers": 500, "intercept": -2, "supply": True},
        30,
    ),
}
BASE = {"markets": 20, "products": 400, "consumers": 200, "intercept": -4}
GROWTH = [BASE, *(BASE | {key: 10 * BASE[key]} for key in ("products", "markets", "consumers"))]
MILLION = {"markets": 200, "products": 5000, "consumers": 200, "intercept": -7}
HUGE_MERGER = {"markets": 1, "products": 10_000, "consumers": 200, "intercept": -3, "supply": True}
Table = tuple[list[str], list[list[Any]]]


def timed(task: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = task()
        seconds.append(time.perf_counter() - began)
    return answer, statistics.median(seconds)


def ours(case: Case, repeats: int = 3, **solver: Any) -> tuple[mpec_demand.Result, float]:
    model = case.model.override({f"solver.{key}": value for key, value in solver.items()})
    result, seconds = timed(lambda: estimate(model, case.products, case.agents), repeats)
    assert result.converged, result.convergence.reason
    return result, seconds


def examples() -> Table:
    return beside_peer((example("nevo"), {"condensed": 40, "full": 40}), (example("blp"), {"auto": 10, "full": 3}))


def richer_models() -> Table:
    return beside_peer((nested(), {"auto": 10}), (petrin(), {"auto": 10}))


def beside_peer(*cases: tuple[Case, dict[str, int]]) -> Table:
    """Each case comes with the forms to time, and the lead over PyBLP that is wanted of each."""
    rows = []
    for case, forms in cases:
        peer = fastest(case, [(False, False)])
        theirs, objective, estimates, errors = peer.seconds, peer.objective, peer.estimates, peer.errors
        for form, target in forms.items():
            result, seconds = ours(case, 1 if theirs > 200 else 5, form=form)
            gap = max(
                (np.abs(a - b) / np.maximum(np.abs(b), errors)).max()
                for a, b in ((result.params, estimates), (result.std_errors, errors))
            )
            figures = [f"{theirs:.1f}", f"{seconds:.2f}", f"**{theirs / seconds:.0f}×**", f"{target}×"]
            rows.append(
                [f"{case.name}, {result.form}", *figures, f"{result.objective:.7g} ({objective:.7g})", f"{gap:.0e}"]
            )
            print(rows[-1], flush=True)
    return ["model", "PyBLP, s", "here, s", "lead", "aim", "objective (PyBLP's)", "gap in estimates and errors"], rows


def large_markets() -> Table:
    rows, series = [], {"PyBLP": [], "NFP here": [], "MPEC here": []}
    for name, (settings, target) in LARGE.items():
        case = speed_design(name, **settings)
        peer = fastest(case, [(True, False), (True, True), (False, None)], limit=240)
        theirs, objective, how = peer.seconds, peer.objective, peer.settings
        (result, seconds), nested_seconds = ours(case), ours(case, method="nfp")[1]
        over = "" if np.isfinite(objective) else "over "
        figures = [f"{over}{theirs:.1f} ({how})", f"{seconds:.2f}", f"{over}**{theirs / seconds:.0f}×**", f"{target}×"]
        rows.append([name, *figures, f"{nested_seconds:.2f}", f"{result.objective:.7g} ({objective:.7g})"])
        print(rows[-1], flush=True)
        for points, value in zip(series.values(), (theirs, nested_seconds, seconds), strict=True):
            points.append((settings["products"], value))
    chart = {name: tuple(np.array(points, dtype=float).T) for name, points in series.items()}
    PLOTS["performance.svg"] = line_chart(
        chart, "Time to estimate the six problems", "products in a market", "seconds", True, False
    )
    return [
        "markets × products × consumers",
        "PyBLP's best, s",
        "MPEC, s",
        "lead",
        "aim",
        "NFP here, s",
        "objective (PyBLP's)",
    ], rows


def in_fresh_process(model: Model, products: Any, agents: Any) -> tuple[mpec_demand.Result, float]:
    with Worker() as worker:
        record, memory = worker.call(measured, model, products, agents)
    return mpec_demand.Result(record), memory


def memory() -> Table:
    """The estimate that is checked before solving, beside the peak that it should foresee."""
    nevo, cars = example("nevo"), example("blp")
    dummies = speed_design("500 dummies in 20,000 rows", markets=40, products=500, consumers=50, intercept=-4)
    dummies = changed(dummies, {"demand.linear": "1 + x1 + x2 + x3 + prices + C(product_ids)"})
    cases = [nevo, changed(nevo, {"solver.form": "full"}), cars, changed(cars, {"solver.form": "full"})]
    cases += [nested(), petrin(), dummies, changed(dummies, {"demand.sigma": {}})]
    designs = {name: settings for name, (settings, _) in LARGE.items()}
    designs |= {shape(settings): settings for settings in (*GROWTH, HUGE_MERGER, MILLION)}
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


def shape(settings: dict[str, Any]) -> str:
    return " × ".join(f"{settings[name]:,}" for name in ("markets", "products", "consumers"))


def scaling() -> Table:
    rows = []
    for settings in GROWTH:
        made = simulate(**settings)
        result, memory = in_fresh_process(made.model, made.products, made.agents)
        step = float(result.history["seconds"].diff().median())
        if not rows:
            first = step, memory
        figures = [f"{step:.3f}", f"{step / first[0]:.1f}", f"{memory:.0f}", f"{memory / first[1]:.1f}"]
        rows.append([shape(settings), *figures])
    return ["markets × products × consumers", "seconds an iteration", "ratio", "MiB", "ratio"], rows


def million() -> Table:
    made = simulate(**MILLION)
    result, memory = in_fresh_process(made.model, made.products, made.agents)
    miss = (result.params - made.truth).abs()
    data = made.products.memory_usage().sum() / 2**30
    row = [result.converged, f"{result.seconds:.0f}", result.iterations, f"{memory / 1024:.1f} + {data:.1f} of data"]
    header = ["converged", "seconds", "iterations", "GiB", "largest error", "in standard errors"]
    return header, [[*row, f"{miss.max():.3f}", f"{(miss / result.std_errors).max():.1f}"]]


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

        prices, peer_seconds = timed(peer_merger, 3)
        found, seconds = timed(lambda firms=firms: result.counterfactual(merge=[firms]), 5)
        gap = np.abs(found.products["price"] / prices[:, 0] - 1).max()
        rows.append(
            [
                f"BLP's cars, 20 markets, firms {firms}",
                f"{peer_seconds:.2f}",
                f"{seconds:.3f}",
                f"**{peer_seconds / seconds:.1f}×**",
                f"{gap:.0e}",
            ]
        )
    made = simulate(**HUGE_MERGER)
    large = estimate(made.model, made.products, made.agents)
    found, seconds = timed(lambda: large.counterfactual(merge=[[1, 2]]))
    assert found.converged
    rows.append(["1 × 10,000 × 200, ten firms", "not run", f"{seconds:.2f}", "", ""])
    return ["merger", "PyBLP, s", "here, s", "lead", "gap in prices"], rows


def workers() -> Table:
    study, seconds = {"monte_carlo": {"design": "dube-fox-su", "seeds": 80, "keep_results": False}}, []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(
                timed(lambda count=count: mpec_demand.batch(study, folder, workers=count, progress=False))[1]
            )
    return ["jobs", "one worker, s", "two, s", "ratio"], [
        [80, *(f"{each:.1f}" for each in seconds), f"**{seconds[0] / seconds[1]:.2f}**"]
    ]


def profile() -> Table:
    cases = [example("nevo"), example("blp"), *(speed_design(name, **LARGE[name][0]) for name in list(LARGE)[2:])]
    return kernel_shares(cases)


SPEED = (examples, richer_models, large_markets, mergers, workers, profile)
PARTS = {part.__name__: part for part in (*SPEED, scaling, million, memory, wild_starts, agreement)}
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
    for name in options.parts or PARTS:
        publish("performance.md", name, markdown(*PARTS[name]()), options.write)
        for file, plot in PLOTS.items() if options.write else ():
            (ROOT / "docs" / file).write_text(plot + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
