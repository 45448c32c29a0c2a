"""A result's folder: result.json, products.csv, and an archive of Parquet tables. Nothing in it is pickled.

The archive is named by its checksum and result.json is replaced last, so the folder always loads as one whole result.
"""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table
from ..errors import InputError
from ..estimation.inference import HypothesisTest
from ..estimation.verdict import Convergence
from ..model.model import Model
from .record import Record
from .writing import atomic, csv_text, is_leftover, json_text, make_folder, write_text

FORMAT = 1
_COMMON = ("result.json", "products.csv", "report.html")
_FILES = {
    "estimate": _COMMON,
    "counterfactual": (*_COMMON, "markets.csv", "firms.csv"),
    "comparison": (*_COMMON, "comparison.csv", "convergence.svg"),
}
_ARCHIVE = re.compile(r"data-[0-9a-f]{16}\.zip")


@dataclass(frozen=True)
class Attachment:
    """What makes a folder a counterfactual or a comparison, besides the estimate that it rests on."""

    kind: str
    about: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def prepare_folder(folder: Path, model: Model, kind: str = "estimate") -> None:
    """Make the folder, refusing one in which saving would replace a file of the user's or another kind of result."""
    make_folder(folder)
    ours = any(_ARCHIVE.fullmatch(path.name) for path in folder.iterdir())
    inputs = [Path(value).resolve() for value in model.to_dict().get("data", {}).values()]
    for path in map(folder.joinpath, _FILES[kind]):
        if path.exists() and (not ours or path.resolve() in inputs):
            raise InputError(f"Saving would replace {path}, which is not an earlier result. Choose another folder.")
    held = kind
    with suppress(InputError):
        held = read_document(folder).get("kind", kind)
    if held != kind:
        raise InputError(
            f"{folder} holds an earlier {held}, which saving this {kind} would replace. Choose another folder."
        )


def save_record(
    record: Record, folder: Path, files: Mapping[str, pd.DataFrame | str], attachment: Attachment | None = None
) -> None:
    """`files` are for people and other programs. Loading does not read them."""
    kind = attachment.kind if attachment else "estimate"
    prepare_folder(folder, record.model, kind)
    tables = {"outputs": record.products, **{name: table.frame for name, table in record.inputs.items()}}
    content = _archive(
        tables | {f"{kind}-{name}": frame for name, frame in (attachment.tables if attachment else {}).items()}
    )
    archive = _archive_name(content)
    with atomic(folder / archive) as temporary:
        temporary.write_bytes(content)
    for name, each in files.items():
        write_text(each if isinstance(each, str) else csv_text(each), folder / name)
    document = {"format": FORMAT, "kind": kind, **_document(record, archive)}
    if attachment:
        document |= {"converged": attachment.about["converged"], kind: attachment.about}
    write_text(json_text(document), folder / "result.json")
    for path in folder.iterdir():
        if (_ARCHIVE.fullmatch(path.name) and path.name != archive) or is_leftover(path):
            path.unlink(missing_ok=True)


def read_document(folder: Path) -> dict[str, Any]:
    path = folder / "result.json"
    if not path.is_file():
        raise InputError(f"{folder} is not a result: it has no result.json. Give the folder that --out named.")
    try:
        document = json.loads(path.read_bytes())
        newer = document["format"] > FORMAT
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise _damaged(path, error) from None
    if newer:
        raise InputError(
            f"{path} has format {document['format']}, and this version reads {FORMAT}. Upgrade mpec-demand."
        )
    return document


def load_record(folder: Path) -> tuple[Record, Attachment | None]:
    folder = folder.parent if folder.name == "result.json" and folder.is_file() else folder
    document = read_document(folder)
    try:
        tables, kind = _tables(folder, document["archive"]), document["kind"]
        own = {name.removeprefix(f"{kind}-"): frame for name, frame in tables.items() if name.startswith(f"{kind}-")}
        return _record(document, tables), None if kind == "estimate" else Attachment(kind, document[kind], own)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise _damaged(folder / "result.json", error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged, or is not an estimate ({error!r:.100}). Restore it, or estimate again.")


def _document(record: Record, archive: str) -> dict[str, Any]:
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
        "archive": archive,
    }


def _record(document: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Record:
    def number(value: Any) -> Any:
        return np.nan if value is None else value

    parameters = pd.DataFrame(
        list(document["parameters"].values()), list(document["parameters"]), ["estimate", "lower", "upper"], dtype=float
    )
    return Record(
        model=Model(**document["model"]),
        **{key: document[key] for key in ("optimised", "method", "form", "seconds", "steps", "counts", "warnings")},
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
        inputs={name: Table(tables[name], **about) for name, about in document["inputs"].items()},
    )


def _archive(tables: dict[str, pd.DataFrame]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, frame in tables.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.parquet"), _storable(frame).to_parquet())
    return content.getvalue()


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    """Parquet wants one plain type in a column, so mixed ones are stored as text."""

    def plain(column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype | pd.SparseDtype):
            column = pd.Series(np.asarray(column), column.index)
        if column.dtype == object or pd.api.types.is_complex_dtype(column):
            column = column.infer_objects()
            return column.astype("string") if column.dtype.kind in "Oc" else column
        return column

    index = (
        frame.index.astype(str)
        if frame.index.inferred_type.startswith("mixed") and frame.index.nlevels == 1
        else frame.index
    )
    columns = {name: plain(column) for name, column in frame.reset_index(drop=True).items()}
    return pd.DataFrame(columns).set_axis(index)


def _archive_name(content: bytes) -> str:
    return f"data-{hashlib.sha256(content).hexdigest()[:16]}.zip"


def _tables(folder: Path, name: str) -> dict[str, pd.DataFrame]:
    if not _ARCHIVE.fullmatch(name) or not (folder / name).is_file():
        raise InputError(f"{folder} lacks {name:.40}, which holds the result's data. Copy the whole folder.")
    content = (folder / name).read_bytes()
    if _archive_name(content) != name:
        raise InputError(f"{folder / name} does not match its checksum. Restore it, or estimate again.")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {Path(member).stem: pd.read_parquet(io.BytesIO(archive.read(member))) for member in archive.namelist()}
