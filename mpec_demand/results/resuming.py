"""An estimate's last GMM step, set up again from what was saved, for the questions that need its objective."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import InputError
from ..estimation.gmm import Steps
from ..estimation.nested_logit import as_logit
from ..estimation.progress import Progress
from ..estimation.stages import Stages
from ..estimation.two_stages import Influence, influence
from ..inputs.model import specification_of
from ..kernels.markets import Markets, single_threaded
from ..problem.build import build_problem
from .linked import inputs_of
from .record import Record


@contextmanager
def resumed(record: Record, purpose: str) -> Iterator[Steps]:
    """The steps are taken again from where each ended, with the consumers of the last."""
    if "given" in record.counts:
        raise InputError(f"{purpose} needs the objective of one whole estimate, and this is a second stage.")
    spec = specification_of(record.model).model_copy(update={"integration": None})
    spec = spec.model_copy(update={"gmm": spec.gmm.model_copy(update={"simulation_draws": None})})
    with single_threaded():
        problem = build_problem(spec, *inputs_of(record))
        with Markets(as_logit(problem) if problem.linear_nests else problem) as markets:
            stages = Stages(markets, Progress(spec.solver), record.optimised)
            steps = Steps(stages, list(np.array(record.steps)), record.optimised and record.convergence.converged)
            steps.run()
            yield steps


def influence_of(record: Record, purpose: str) -> Influence | None:
    """Each row's part of the estimates' error, or None if the result is not one whole estimate."""
    if not record.optimised or "given" in record.counts:
        return None
    with resumed(record, purpose) as steps:
        return influence(steps)
