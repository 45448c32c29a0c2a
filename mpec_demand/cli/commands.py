"""One function for each command. Each returns the exit status."""

import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from ..estimation.verdict import PRICING_TOLERANCE, SHARE_TOLERANCE
from ..model.files import parse_setting
from ..model.model import Model
from ..results.result import Result
from ..results.storage import prepare_folder
from ..tasks.estimate import run

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3


def solve(options: Namespace) -> int:
    result = _run(options, optimise=True)
    return _status(result.converged, result.convergence.reason)


def evaluate(options: Namespace) -> int:
    checks = _run(options, optimise=False).convergence
    return _status(checks.share_error <= SHARE_TOLERANCE and checks.pricing_error <= PRICING_TOLERANCE, checks.reason)


def _run(options: Namespace, optimise: bool) -> Result:
    model = Model.from_file(options.model, _settings(options))
    prepare_folder(options.out, model)
    result = run(model, None, None, _live(options), optimise)
    result.save(options.out)
    _report(options, result.summary())
    return result


def _settings(options: Namespace) -> dict[str, Any]:
    return dict(map(parse_setting, options.set))


def _live(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _report(options: Namespace, text: str) -> None:
    if not options.quiet:
        with suppress(BrokenPipeError):
            print(f"{text}\n\nSaved in {options.out}", flush=True)


def _status(converged: bool, reason: str) -> int:
    if not converged:
        print(f"Not converged: {reason}.", file=sys.stderr)
    return DONE if converged else NOT_CONVERGED
