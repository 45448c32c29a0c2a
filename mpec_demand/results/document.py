"""result.json: a `Record` as a JSON document, and back."""

import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimation.inference import HypothesisTest
from ..estimation.verdict import Convergence
from ..inputs.model import Model
from ..inputs.table import Table
from .ordering import recover_order
from .record import Record

FORMAT = 1


def peek(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one if the file is missing or damaged. A newer format is refused."""
    try:
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return {}
    if not isinstance(document, dict):
        return {}
    if (given := document.get("format")) not in (None, FORMAT):
        raise InputError(
            f"{path} has format {given!s:.20}, and this version knows only {FORMAT}, so it will neither read nor "
            "replace it. Upgrade mpec-demand, or choose another folder."
        )
    return document


def tables_of(record: Record) -> dict[str, pd.DataFrame]:
    """What the archive holds. The estimates are there too, to show up a result.json that was rounded or edited."""
    inputs = {name: table.frame for name, table in record.inputs.items()}
    return {"outputs": record.products, "estimates": record.parameters[["estimate"]], **inputs}


def describe(record: Record) -> dict[str, Any]:
    errors = np.sqrt(np.diag(record.covariance))
    parameters = {}
    for (name, estimate, lower, upper), error in zip(record.parameters.itertuples(), errors, strict=True):
        parameters[name] = {
            "estimate": estimate,
            "se": None if lower == upper else error,
            "lower": lower,
            "upper": upper,
        }
    return {
        "version": version("mpec-demand"),
        "converged": record.convergence.converged,
        "optimised": record.optimised,
        "objective": record.objective,
        "iterations": len(record.history),
        "seconds": record.seconds,
        "method": record.method,
        "form": record.form,
        "counts": record.counts,
        "parameters": parameters,
        "convergence": asdict(record.convergence),
        "tests": {name: {**asdict(test), "p_value": test.p_value} for name, test in record.tests.items()},
        "warnings": record.warnings,
        "model": record.model.to_dict(),
        "inner_iterations": record.inner_iterations,
        "steps": record.steps,
        "tables": {name: frame.to_dict("list") for name, frame in record.tables.items()},
        "covariance": record.covariance,
        "history": record.history.to_dict("list"),
        "inputs": {name: table.about() for name, table in record.inputs.items()},
        **({"links": record.links} if record.links else {}),
    }


def rebuild(document: dict[str, Any], tables: dict[str, pd.DataFrame], ordered: bool) -> Record:
    """`ordered` says that the keys are known to be in their saved order."""

    def number(value: Any) -> Any:
        return np.nan if value is None else float(value) if type(value) is int else value

    inputs = {name: Table(tables[name], **about) for name, about in document["inputs"].items()}
    if not ordered:
        try:
            recover_order(document, inputs)
        except InputError as error:
            raise ValueError(f"its keys were reordered, and {error}") from None
    parameters = pd.DataFrame(
        list(document["parameters"].values()), list(document["parameters"]), ["estimate", "lower", "upper"], dtype=float
    )
    if "estimates" in tables:
        saved = tables["estimates"]["estimate"].replace([np.inf, -np.inf], np.nan)
        same = set(saved.index) == set(parameters.index)
        if not (same and np.allclose(saved[parameters.index], parameters["estimate"], 1e-12, 0, equal_nan=True)):
            raise ValueError("its estimates were rounded or edited, and no longer go with its data")
    return Record(
        model=Model(**document["model"]),
        **{key: document[key] for key in ("optimised", "method", "form", "counts", "warnings")},
        seconds=number(document["seconds"]),
        steps=[list(map(number, step)) for step in document["steps"]],
        inner_iterations=document["inner_iterations"],
        tables={
            name: pd.DataFrame(columns).fillna(np.nan).infer_objects() for name, columns in document["tables"].items()
        },
        objective=number(document["objective"]),
        convergence=Convergence(**{key: number(value) for key, value in document["convergence"].items()}),
        tests={k: HypothesisTest(t["null"], number(t["statistic"]), t["df"]) for k, t in document["tests"].items()},
        parameters=parameters.fillna({"lower": -np.inf, "upper": np.inf}),
        covariance=np.array(document["covariance"], dtype=float).reshape(len(parameters), len(parameters)),
        history=pd.DataFrame(document["history"], dtype=float).astype({"step": int}),
        products=tables["outputs"],
        inputs=inputs,
        links=document.get("links", {}),
    )
