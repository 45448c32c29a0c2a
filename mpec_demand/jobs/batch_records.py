"""job.json, the record of how a job ended, and whether a finished job is still whole."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.document import FORMAT, peek
from ..results.storage import read_folder, result_files, stamp
from ..results.writing import json_text, make_folder, write_text

FINISHED = ("converged", "not converged")
"""A job that ended in one of these ways would end the same way again, so it is not run again."""
_FIGURES = {"objective", "iterations", "seconds", "estimates", "errors", "p_values", "truth", "saved"}


def read_record(folder: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged. A newer format is refused."""
    return peek(folder / "job.json")


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Written after the result, so that a job counts as done only when all its files are."""
    make_folder(folder)
    write_text(json_text({"format": FORMAT, **record}), folder / "job.json")


def following(before: dict[str, Any], fingerprint: str, figures: dict[str, Any]) -> dict[str, Any]:
    """A job's next record. An unfinished one keeps the last that finished, lest a slip in a file cost that work."""
    record = {"fingerprint": fingerprint, **figures}
    if figures["status"] not in FINISHED and (earlier := _last_finished(before)):
        record["earlier"] = earlier
    return record


def finished(folder: Path, record: dict[str, Any], fingerprint: str) -> dict[str, Any]:
    """The record of this very job, if it has finished and its files are whole. Otherwise an empty one."""
    record = _last_finished(record)
    return record if record.get("fingerprint") == fingerprint and _is_whole(folder, record) else {}


def stamps(folder: Path) -> dict[str, str]:
    return {path.name: stamp(path) for path in result_files(folder)}


def clear_wreckage(folder: Path, record: dict[str, Any]) -> None:
    """Remove a job's result if too little is left of it for saving to tell it from files of the user's."""
    document = peek(folder / "result.json")
    saved_here = _last_finished(record).get("saved") if record else (folder / "job.json").exists()
    if saved_here and "archive" not in document:
        for path in result_files(folder):
            path.unlink(missing_ok=True)


def _last_finished(record: dict[str, Any]) -> dict[str, Any]:
    for each in (record, record.get("earlier")):
        if isinstance(each, dict) and each.keys() >= _FIGURES and each.get("status") in FINISHED:
            return each if all(isinstance(each[key], dict) for key in ("estimates", "errors", "p_values")) else {}
    return {}


def _is_whole(folder: Path, record: dict[str, Any]) -> bool:
    """Files that are untouched since the job saved them are not read."""
    if not record["saved"] or record.get("stamps") == stamps(folder):
        return True
    try:
        result, _, strays, missing = read_folder(folder)
        estimates = result.parameters["estimate"]
        listed = np.array([record["estimates"][name] for name in estimates.index], dtype=float)
    except (InputError, OSError, KeyError):
        return False
    same = np.allclose(estimates, listed, 1e-12, 0, equal_nan=True)
    return same and not strays and not missing and (folder / "products.csv").is_file()
