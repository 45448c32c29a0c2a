"""One function for each command. Each returns the exit status."""

import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from ..batches.run import batch as run_batch
from ..estimation.verdict import PRICING_TOLERANCE, SHARE_TOLERANCE
from ..model.files import parse_setting
from ..model.model import Model
from ..model.scenario import read_scenario
from ..reports.text import number, text_table
from ..results.counterfactual import run_counterfactual
from ..results.economy import Economy, check_level
from ..results.loading import load_estimate
from ..results.result import Result, record_of
from ..results.result import table as make_table
from ..results.storage import prepare_folder
from ..simulation.designs import simulate as make_simulation
from ..tasks.compare import compare as run_comparison
from ..tasks.estimate import run

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3


def solve(options: Namespace) -> int:
    result = _estimate(options, optimise=True, restart=options.restart)
    return _status(result.converged, result.convergence.reason)


def evaluate(options: Namespace) -> int:
    checks = _estimate(options, optimise=False).convergence
    return _status(checks.share_error <= SHARE_TOLERANCE and checks.pricing_error <= PRICING_TOLERANCE, checks.reason)


def compare(options: Namespace) -> int:
    model = Model.from_file(options.model, _settings(options))
    prepare_folder(options.out, model, "comparison")
    found = run_comparison(model, tolerances=options.tolerances)
    _finish(options, found)
    return _status(found.converged, "at least one method did not reach a minimum")


def counterfactual(options: Namespace) -> int:
    record, scenario = record_of(load_estimate(options.result)), read_scenario(options.scenario, _settings(options))
    check_level(options.level)
    prepare_folder(options.out, record.model, "counterfactual")
    found = run_counterfactual(Economy(record), scenario, options.bootstrap, options.level, options.seed)
    _finish(options, found)
    return _status(found.converged, "" if found.converged else found.warnings[0].rstrip("."))


def batch(options: Namespace) -> int:
    summary = run_batch(
        options.files,
        options.out,
        workers=options.workers,
        scheduler=options.scheduler,
        timeout=options.timeout,
        settings=_settings(options),
        progress=_live(options),
    )
    counts = summary["status"].value_counts()
    text = text_table(["status", "jobs"], [[status, f"{count:,}"] for status, count in counts.items()])
    if len(summary) <= 30:
        text = text_table(
            ["job", "status", "objective"], [[r.job, r.status, number(r.objective, 9)] for r in summary.itertuples()], 2
        )
    _print(options, f"{text}\n\nSaved in {options.out / 'summary.csv'}")
    for job in summary[summary["status"] != "converged"].head(10).itertuples():
        print(f"{job.job}: {job.status}: {(job.message.strip().splitlines() or [''])[-1]}", file=sys.stderr)
    return DONE if set(counts.index) == {"converged"} else BAD_INPUT if "bad input" in counts else NOT_CONVERGED


def simulate(options: Namespace) -> int:
    settings = _settings(options)
    seed = settings.pop("seed", options.seed)
    made = make_simulation(settings.pop("design", options.design), seed=seed, **settings)
    made.save(options.out)
    _print(
        options,
        f"Wrote {len(made.products):,} products. To estimate them:\n\n  mpec-demand solve "
        f"{options.out / 'model.toml'} --out {options.out / 'result'}",
    )
    return DONE


def table(options: Namespace) -> int:
    names = [folder.resolve().name for folder in options.results]
    names = names if len(set(names)) == len(names) else list(map(str, options.results))
    print(
        make_table(dict(zip(names, map(load_estimate, options.results), strict=True)), options.format, options.digits)
    )
    return DONE


def _estimate(options: Namespace, optimise: bool, restart: Any = None) -> Result:
    model = Model.from_file(options.model, _settings(options))
    prepare_folder(options.out, model)
    result = run(model, None, None, _live(options), optimise, restart)
    _finish(options, result)
    return result


def _finish(options: Namespace, found: Any) -> None:
    found.save(options.out)
    _print(options, f"{found.summary()}\n\nSaved in {options.out}, with a report in {options.out / 'report.html'}")


def _settings(options: Namespace) -> dict[str, Any]:
    return dict(map(parse_setting, options.set))


def _live(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _print(options: Namespace, text: str) -> None:
    if not options.quiet:
        with suppress(BrokenPipeError):
            print(text, flush=True)


def _status(converged: bool, reason: str) -> int:
    if not converged:
        print(f"Not converged: {reason}.", file=sys.stderr)
    return DONE if converged else NOT_CONVERGED
