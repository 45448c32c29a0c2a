"""Running one job."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.model import Model
from .batch_plan import Job
from .batch_records import FINISHED, stamps
from .estimate import run
from .simulate import DESIGNS, simulate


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
    figures = {
        "status": FINISHED[not result.converged],
        "message": "" if result.converged else result.convergence.reason,
        "objective": result.objective,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "estimates": result.params.to_dict(),
        "errors": result.std_errors.to_dict(),
        "p_values": {name: test.p_value for name, test in result.tests.items()},
        "truth": truth,
        "saved": False,
    }
    if job.simulation is not None:
        figures["revision"] = getattr(DESIGNS[job.simulation.design], "REVISION", 1)
        if not job.simulation.keep_results:
            return figures
    try:
        result.save(folder)
    except Exception as error:
        message = f"It ended {figures['status']} with these figures, but was not saved. {error}"
        return figures | {"status": "bad input" if isinstance(error, InputError) else "failed", "message": message}
    return figures | {"saved": True, "stamps": stamps(folder)}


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
