"""`load`: whatever a folder holds."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .comparison import Comparison
from .counterfactual import Counterfactual
from .result import Result
from .storage import load_record


def load(dir: str | os.PathLike[str]) -> Any:
    """Read back a `Result`, `Counterfactual` or `Comparison`. It needs only its folder, and runs no code."""
    record, attachment = load_record(Path(dir))
    if attachment is None:
        return Result(record)
    if attachment.kind == "counterfactual":
        return Counterfactual(record, attachment.about, attachment.tables)
    runs = attachment.about["runs"]
    if any(Path(name).name != name or name == ".." for name in runs):
        raise InputError(f"{dir} is damaged: a run's name is not that of a folder in it. Compare again.")
    memory = {name: np.nan if run["memory_mib"] is None else run["memory_mib"] for name, run in runs.items()}
    return Comparison({name: load_estimate(Path(dir, name)) for name in runs}, memory)


def load_estimate(folder: Path) -> Result:
    """The estimate in a folder, or the one behind its counterfactual or comparison."""
    return Result(load_record(folder)[0])
