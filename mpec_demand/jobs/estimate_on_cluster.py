"""Estimating one model whose data are folders of Parquet files, with its markets kept on Dask workers."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..arrays import Array
from ..cluster.kept import Kept
from ..cluster.outline import joined_notes, refuse_unsupported
from ..cluster.part import Part
from ..cluster.plan import make_plan
from ..cluster.steps import KeptStages
from ..errors import InputError
from ..estimation.gmm import Fit, fit_stages
from ..estimation.progress import Progress
from ..inputs.model import Model, specification_of
from ..parallel.crew import Crew, live_workers
from ..parallel.dask_jobs import connected
from ..problem.problem import Problem
from ..results.extras import variance_table
from ..results.record import Record, record_from
from .multistart import best_of, try_starts

UNTESTED = "On a cluster, the instruments' strength is not tested. To test it, estimate some of the markets locally."


def estimate_on_cluster(
    model: Model,
    given: dict[str, Any],
    scheduler: str,
    progress: Progress,
    saved_steps: Callable[[Problem], list[Array]],
) -> Record:
    """`given` has the locations of the products and the agents."""
    spec = specification_of(model)
    refuse_unsupported(spec)
    if not isinstance(given["agents"], str | os.PathLike | None):
        raise InputError("On a cluster the workers read the agents. Give the path of a Parquet file or folder.")
    locations = {role: Path(os.path.abspath(path)) for role, path in given.items() if path is not None}
    with connected(scheduler) as client:
        progress.show("Reading the data on the workers")
        workers = live_workers(client)
        plan = make_plan(client, spec, locations, list(workers.values()))
        kept = Kept(Crew(client, list(workers)[: len(plan.assignments)], Part), plan)
        problem, stages, tables = kept.problem, KeptStages(kept, progress), {}
        resume, searched = saved_steps(problem), problem.parameters.in_markets & problem.parameters.free
        if spec.solver.starts > 1 and searched.any() and not resume:
            ends = try_starts(KeptStages(kept, Progress(spec.solver)), range(spec.solver.starts), progress.seconds)
            best, tables["minima"] = best_of(ends, problem)
            resume = [best]
        fit = fit_stages(stages, resume)
        products, cautions = _outputs(kept, fit)
    linear = not (problem.parameters.free & (problem.parameters.limited | ~problem.parameters.additive)).any()
    record = record_from(
        model, fit, progress, "linear" if linear else "condensed", True, products, [*cautions, UNTESTED]
    )
    return replace(
        record,
        tables=tables | variance_table(fit),
        counts=record.counts | {"agents": sum(part.agents for part in kept.parts), "workers": len(kept.parts)},
        inputs={"examples": problem.table},
        links=plan.links,
    )


def _outputs(kept: Kept, fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    calls = [(kept.place(fit.point), own) for own in kept.effects(fit.point)]
    frames, found = zip(*kept.crew.each("outputs", calls), strict=True)
    products = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    for name in products.columns[products.dtypes == "object"]:  # One part's labels may all be whole numbers.
        products[name] = products[name].astype(str)
    return products, joined_notes(found)
