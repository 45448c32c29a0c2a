"""The starts, GMM steps and inference of `estimation`, with each sum over rows taken on the workers."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..estimation.evidence import Evidence
from ..estimation.inference import HypothesisTest
from ..estimation.progress import Progress
from ..estimation.run_mpec import run_eliminated
from ..estimation.search import EXACT, descend
from ..estimation.stages import Stages
from ..estimation.starts import NEARLY_FEASIBLE, Starts
from ..estimation.verdict import Examination
from ..kernels.markets import Markets, Point
from ..nlp.criterion import Criterion
from ..problem.identification import check_moments
from .kept import Kept, Summed


class KeptStarts(Starts):
    def __init__(self, kept: Kept, tolerance: float) -> None:
        self.kept, self.problem, self.tolerance = kept, kept.problem, tolerance

    def solved(self, theta: Array, near: Point | None) -> Point:
        return self.kept.solved(theta, near, self.tolerance)

    def tastes(self) -> Array:
        return self.kept.average("taste_starts")

    def price_slopes(self, open_: Array) -> Array:
        return self.kept.average("price_slopes", open_)

    def plausible(self, point: Point) -> float:
        return round(float(self.kept.average("plausible", self.kept.place(point))), 12)

    def refuse_negative_costs(self, point: Point) -> None:
        self.kept.crew.ask("refuse_negative_costs", self.kept.place(point))

    def regression(self, point: Point, residual: str) -> tuple[Array, Array]:
        """In the outline's rows: an outcome with the same products with the instruments as the true one."""
        problem, structure = self.problem, self.problem.structure
        (own,) = (each for each in problem.moments if each.residual == residual)
        where, columns = (
            (structure.beta, problem.data.linear) if residual == "xi" else (structure.gamma, problem.data.costs)
        )
        error = own.instruments @ self.kept.mean_moments(point, inside=True)[own.slots]
        return columns, (error + columns @ point.theta[where])[:, None]


class KeptEvidence(Evidence):
    def __init__(self, kept: Kept, found: Summed) -> None:
        self.kept, self.expansion, self.point, self.problem = kept, found, found.point, kept.problem
        self.mean, self.mean_jacobian, self.spread = found.mean, found.mean_jacobian, kept.spread(found.point)[1]
        self.slopes = {}

    def at(self, theta: Array) -> tuple[Array, Array]:
        return self.kept.mean_moments(self.kept.solved(theta, self.point, EXACT)), np.zeros(0)

    def strength(self) -> tuple[list[str], dict[str, HypothesisTest]]:
        return [], {}


class KeptStages(Stages):
    def __init__(self, kept: Kept, progress: Progress) -> None:
        super().__init__(
            cast(Markets, kept), progress, optimise=True
        )  # What is not replaced here reads only its problem.
        self.kept = kept

    def first(self) -> tuple[Criterion, Point]:
        problem, update = self.kept.problem, self.spec.gmm.initial_update
        parameters = problem.parameters
        check_moments(problem)
        if update and (lacking := np.isnan(parameters.start) & parameters.in_markets).any():
            raise InputError(
                f"With gmm.initial_update the first weights come from the starts. On a cluster, give a start to "
                f"{listing(parameters.named(lacking))}, so that they do not depend on how the markets are dealt out."
            )
        self.progress.show("Matching shares at the starting values")
        starts = KeptStarts(self.kept, EXACT if update else NEARLY_FEASIBLE)
        point = starts.point(as_given=False)
        if problem.structure.supply:
            starts.refuse_negative_costs(point)
        criterion = self._unweighted(point, None)
        if update:
            point = self._examine(criterion, point).point
            criterion = self._weighted(point) or criterion
        return criterion, point

    def _examine(self, criterion: Criterion, point: Point) -> Examination:
        parameters = criterion.problem.parameters
        inside = replace(point, theta=np.clip(point.theta, parameters.lower, parameters.upper))
        return Examination(Summed(self.kept, criterion, inside, exact=True))

    def search(self, criterion: Criterion, start: Point) -> Examination:
        run = partial(run_eliminated, partial(Summed, self.kept, criterion), criterion)
        return descend(run, partial(self._examine, criterion), criterion, start, self.progress)

    def solved(self, theta: Array) -> Point:
        return self.kept.solved(theta, None, NEARLY_FEASIBLE)

    def evidence(self, found: Examination, criterion: Criterion) -> Evidence:
        assert isinstance(found.expansion, Summed)
        return KeptEvidence(self.kept, found.expansion)

    def _sizes(self, point: Point) -> list[float]:
        return self.kept.spread(point, inside=True)[0].tolist()

    def _covariance(self, point: Point) -> Array:
        return self.kept.spread(point)[1]
