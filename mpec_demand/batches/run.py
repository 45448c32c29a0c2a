"""`batch`: run what is not yet done, record each job as it ends, and summarise."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout
from tqdm import tqdm

from ..errors import InputError
from ..model.model import Model
from ..results.writing import make_folder, write_csv
from ..tasks.worker import WorkerError, in_parallel
from .cluster import on_cluster
from .job import is_done, read_record, run_job, write_record
from .plan import plan
from .summary import job_table, monte_carlo_table

Source = str | os.PathLike[str] | Model | Mapping[str, Any]


def batch(
    files: Source | Iterable[Source],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run model files, batch files, `Model`s or batch dictionaries, and give the table that summary.csv holds.

    Jobs run in `workers` local processes, or on the Dask `scheduler` at that address. `timeout` limits each job, in
    seconds, and `settings` override keys of every model. Running again redoes only jobs that failed or changed.
    """
    if (workers is not None and workers < 1) or (timeout is not None and not 0 < timeout < 1e9):
        raise InputError("workers and timeout must be positive numbers. Leave them out for the defaults.")
    jobs = plan([files] if isinstance(files, str | os.PathLike | Model | Mapping) else files, settings or {})
    folder = Path(out).resolve()
    if not (folder / "jobs").is_dir() and (folder / "summary.csv").exists():
        raise InputError(
            f"The batch would replace {folder / 'summary.csv'}, which is not a batch's. Choose another folder."
        )
    make_folder(folder / "jobs")
    try:
        lock = FileLock(folder / "jobs" / ".lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"Another batch is running in {folder}. Wait for it, or choose another folder.") from None
    homes, prints = [folder / "jobs" / job.name for job in jobs], [job.fingerprint() for job in jobs]
    with lock:
        waiting = []
        for index, job in enumerate(jobs):
            if job.error is not None:
                write_record(homes[index], prints[index], {"status": "bad input", "message": job.error})
            elif not is_done(homes[index], prints[index]):
                (homes[index] / "job.json").unlink(missing_ok=True)
                waiting.append(index)
        calls, limits = [(jobs[k], homes[k]) for k in waiting], [timeout or jobs[k].timeout for k in waiting]
        ended = (
            on_cluster(scheduler, run_job, calls, limits)
            if scheduler and calls
            else in_parallel(run_job, calls, workers, limits)
        )
        hidden = None if progress is None else not progress
        try:
            for position, answer in tqdm(
                ended, total=len(jobs), initial=len(jobs) - len(calls), unit="job", disable=hidden
            ):
                if isinstance(answer, Exception):
                    answer = {
                        "status": answer.kind if isinstance(answer, WorkerError) else "bad input",
                        "message": str(answer),
                    }
                write_record(homes[waiting[position]], prints[waiting[position]], answer)
        finally:
            ended.close()
            records = [read_record(home) for home in homes]
            summary = job_table(jobs, records)
            write_csv(summary, folder / "summary.csv")
            if any(job.simulation for job in jobs):
                write_csv(monte_carlo_table(jobs, records), folder / "monte_carlo.csv")
    return summary
