"""The tables of a batch: a row for each job, and bias, RMSE and coverage for Monte Carlo studies."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .batch_plan import Job

Z_95 = 1.959963984540054


def job_table(jobs: Sequence[Job], records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    labels = pd.DataFrame([{"job": job.name, **job.labels} for job in jobs], dtype=object).infer_objects()
    outcomes = pd.DataFrame(records, columns=["status", "objective", "iterations", "seconds", "message"])
    numbers = [
        {
            **record.get("estimates", {}),
            **{f"se {name}": value for name, value in record.get("errors", {}).items()},
            **{f"p {name}": value for name, value in record.get("p_values", {}).items()},
        }
        for record in records
    ]
    outcomes = outcomes.fillna({"status": "not run", "message": ""}).astype(
        {"objective": float, "iterations": "Int64", "seconds": float}
    )
    return pd.concat([labels, outcomes, pd.DataFrame(numbers, dtype=float)], axis=1)


def monte_carlo_table(jobs: Sequence[Job], records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """A row for each variant and parameter, over the replications that converged.

    A diagonal σ counts by its absolute value, since its sign is not identified.
    """
    studies: dict[tuple[tuple[str, Any], ...], list[Mapping[str, Any]]] = {}
    for job, record in zip(jobs, records, strict=True):
        if job.simulation is not None:
            studies.setdefault(tuple(item for item in job.labels.items() if item[0] != "seed"), []).append(record)
    rows = []
    for labels, runs in studies.items():
        good = [run for run in runs if run.get("status") == "converged"]
        if len({run.get("revision", 1) for run in good}) > 1:
            warnings.warn(
                "This study was begun with another version, whose simulated model had other settings, so "
                "monte_carlo.csv mixes two estimators. Run it in a new folder.",
                stacklevel=3,
            )
        estimates, errors, truth = (
            pd.DataFrame([run[key] for run in good], dtype=float) for key in ("estimates", "errors", "truth")
        )
        for name in estimates.columns.intersection(truth.columns):
            values = estimates[name].abs() if name.startswith("sigma[") and "," not in name else estimates[name]
            miss, count = values - truth[name], len(good)
            rmse = float(np.sqrt((miss**2).mean()))
            rows.append(
                {
                    **dict(labels),
                    "parameter": name,
                    "truth": truth[name].mean(),
                    "mean": values.mean(),
                    "sd": values.std(),
                    "bias": miss.mean(),
                    "bias_error": miss.std() / np.sqrt(count),
                    "median_bias": miss.median(),
                    "rmse": rmse,
                    "rmse_error": (miss**2).std() / np.sqrt(count) / (2 * rmse) if rmse else 0.0,
                    "coverage": (miss.abs() <= Z_95 * errors[name])[errors[name].notna()].mean(),
                    "converged": count,
                    "replications": len(runs),
                }
            )
    return pd.DataFrame(rows)
