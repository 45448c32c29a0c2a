"""Running one job, and the record that says how it ended."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..model.model import Model
from ..results.writing import json_text, make_folder, write_text
from ..simulation.designs import simulate
from ..tasks.estimate import run
from .plan import Job

FINISHED = ("converged", "not converged")
"""A job that ended in one of these ways would end the same way again, so it is not run again."""


def run_job(job: Job, folder: Path) -> dict[str, Any]:
    """Estimate and save. This runs in a worker, and gives the job's figures."""
    truth, data = None, (None, None)
    if job.simulation is None:
        model = Model(**job.tables)
    else:
        assert isinstance(job.simulation.seeds, tuple)
        (seed,) = job.simulation.seeds
        made = simulate(job.simulation.design, seed=seed, **job.simulation.settings)
        model = _with_noise(made.model.override(job.tables), job.simulation.start_noise, seed)
        truth, data = made.truth.to_dict(), (made.products, made.agents)
    result = run(model, *data, live=False)
    if saved := job.simulation is None or job.simulation.keep_results:
        result.save(folder)
    return {
        "status": FINISHED[not result.converged],
        "message": "" if result.converged else result.convergence.reason,
        "objective": result.objective,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "estimates": result.params.to_dict(),
        "errors": result.std_errors.to_dict(),
        "p_values": {name: test.p_value for name, test in result.tests.items()},
        "truth": truth,
        "saved": saved,
    }


def _with_noise(model: Model, noise: float, seed: int) -> Model:
    """Each start times 1 + noise × a normal draw."""
    generator = np.random.default_rng(seed)

    def visit(table: dict[str, Any]) -> None:
        if isinstance(table.get("start"), float):
            drawn = table["start"] * (1 + noise * generator.standard_normal())
            table["start"] = float(np.clip(drawn, table.get("lower", -np.inf), table.get("upper", np.inf)))
        for inner in table.values():
            if isinstance(inner, dict):
                visit(inner)

    visit(tables := model.to_dict())
    return Model(**tables)


def write_record(folder: Path, fingerprint: str, figures: dict[str, Any]) -> None:
    """Written after the result, so that a job counts as done only when all its files are."""
    make_folder(folder)
    write_text(json_text({"format": 1, "fingerprint": fingerprint, **figures}), folder / "job.json")


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / "job.json").read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def is_done(folder: Path, fingerprint: str) -> bool:
    record = read_record(folder)
    whole = not record.get("saved") or (folder / "result.json").is_file()
    return record.get("fingerprint") == fingerprint and record.get("status") in FINISHED and whole
