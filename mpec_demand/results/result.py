"""`Result`: what estimation returns."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from ..errors import InputError
from ..estimation.inference import HypothesisTest
from ..estimation.verdict import Convergence
from ..model.model import Model
from .record import Record
from .storage import load_record, save_record
from .summary import summary_text
from .text import Text


class Result:
    """An estimate, from `estimate`, `evaluate` or `load`. Check `converged` before using it."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def converged(self) -> bool:
        """Whether the parameters are a verified local minimum at which the model's equations hold."""
        return self._record.convergence.converged

    @property
    def convergence(self) -> Convergence:
        """The checks behind `converged`, and the reason in words."""
        return self._record.convergence

    @property
    def objective(self) -> float:
        """N ḡ'Wḡ in the last GMM step."""
        return self._record.objective

    @property
    def params(self) -> pd.Series:
        return self._record.parameters["estimate"].copy()

    @property
    def std_errors(self) -> pd.Series:
        """NaN for a parameter that is fixed, or not identified at the estimate."""
        table = self._record.parameters
        errors = pd.Series(np.sqrt(np.diag(self._record.covariance)), table.index, name="se")
        return errors.where(table["lower"] < table["upper"])

    @property
    def covariance(self) -> pd.DataFrame:
        names = self._record.parameters.index
        return pd.DataFrame(self._record.covariance.copy(), names, names)

    @property
    def j_test(self) -> HypothesisTest | None:
        """Hansen's test of the overidentifying restrictions, if there are any."""
        return self._record.tests.get("hansen")

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """Every specification test that applies, by name. Each carries its null hypothesis."""
        return dict(self._record.tests)

    @property
    def products(self) -> pd.DataFrame:
        """The columns of products.csv, with the rows and index of the input."""
        return self._record.products.copy()

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    @property
    def history(self) -> pd.DataFrame:
        """For each iteration: the GMM step, the seconds so far, the objective and the constraints' violation."""
        return self._record.history.copy()

    @property
    def iterations(self) -> int:
        return len(self._record.history)

    @property
    def seconds(self) -> float:
        return self._record.seconds

    @property
    def method(self) -> str:
        return self._record.method

    @property
    def form(self) -> str:
        """ "full" or "condensed", or "linear" where linear IV was enough."""
        return self._record.form

    @property
    def model(self) -> Model:
        return self._record.model

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals, in columns `lower` and `upper`."""
        check_level(level)
        margin = special.ndtri((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def summary(self) -> str:
        return Text(summary_text(self._record))

    def save(self, dir: str | os.PathLike[str]) -> None:
        """Write the result, and a copy of its data, to a folder. An earlier result there is replaced."""
        save_record(self._record, Path(dir))

    def __repr__(self) -> str:
        return self.summary()


def load(dir: str | os.PathLike[str]) -> Result:
    """Read a saved result. It needs nothing outside its folder, and no code in it is run."""
    return Result(load_record(Path(dir)))


def record_of(result: Result) -> Record:
    """The data behind a result, for use inside the package."""
    return result._record


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"A confidence level lies between 0 and 1, such as 0.95, not {level}.")
