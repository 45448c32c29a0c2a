"""The default back end: the IPOPT inside CasADi's wheel."""

import contextlib
import io
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from ..errors import InputError
from ..program.program import Pattern, Program
from .guard import Guard
from .options import Option, Outcome, Watcher

_MUMPS = threading.RLock()
"""MUMPS is not thread-safe."""

Buffers = list[Any]


class _Callback(casadi.Callback):
    """A Python function that writes straight into CasADi's buffers. An output that is not wanted is None."""

    def __init__(
        self,
        name: str,
        shapes: tuple[Sequence[casadi.Sparsity], Sequence[casadi.Sparsity]],
        fill: Callable[[Buffers, Buffers], None],
        guard: Guard,
        failure: float = np.nan,
    ) -> None:
        casadi.Callback.__init__(self)
        (self.inputs, self.outputs), self.fill, self.guard, self.failure = shapes, fill, guard, failure
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return self.inputs[index]

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self.outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Buffers, results: Buffers) -> int:
        given, wanted = ([None if b is None else np.frombuffer(b) for b in side] for side in (arguments, results))
        with np.errstate(all="ignore"):
            finished = self.guard.run(self.fill, given, wanted)
        for output in wanted:
            if output is not None and not finished:
                output[:] = self.failure
        return 0


def _sparsity(pattern: Pattern) -> casadi.Sparsity:
    return casadi.Sparsity(*map(int, pattern.shape), pattern.column_starts.tolist(), pattern.rows.tolist())


def _writes(*functions: Callable[..., Any]) -> Callable[[Buffers, Buffers], None]:
    def fill(given: Buffers, wanted: Buffers) -> None:
        for function, output in zip(functions, wanted, strict=True):
            if output is not None:
                output[:] = function(given[0])

    return fill


def solve(program: Program, options: Mapping[str, Option], watch: Watcher) -> Outcome:
    dense, guard = casadi.Sparsity.dense, Guard()
    x, g, scalar, none = dense(program.size), dense(program.equations), dense(1), dense(0, 1)

    def hessian(given: Buffers, wanted: Buffers) -> None:
        wanted[0][:] = program.hessian(given[0], given[2][0], given[3])

    def iteration(given: Buffers, wanted: Buffers) -> None:
        wanted[0][:] = not watch(given[0], given[2])

    # CasADi keeps no reference to a callback, so these names must outlive the solve.
    values = _Callback("values", ([x, none], [scalar, g]), _writes(program.objective, program.constraints), guard)
    callbacks = {
        "grad_f": _Callback("grad_f", ([x, none], [scalar, x]), _writes(program.objective, program.gradient), guard),
        "jac_g": _Callback(
            "jac_g",
            ([x, none], [g, _sparsity(program.jacobian_pattern)]),
            _writes(program.constraints, program.jacobian),
            guard,
        ),
        "hess_lag": _Callback("hess_lag", ([x, none, scalar, g], [_sparsity(program.hessian_pattern)]), hessian, guard),
        "iteration_callback": _Callback("watch", ([x, scalar, g, x, g, none], [scalar]), iteration, guard, failure=1),
    }
    symbol = casadi.MX.sym("x", program.size)
    nlp = {"x": symbol, "f": casadi.sumsqr(symbol[program.g]), "g": values(symbol, casadi.MX(0, 1))[1]}
    if program.g.start == program.g.stop:
        nlp["f"] = casadi.MX(0)
    quiet = {"no_nlp_grad": True, "calc_lam_p": False, "print_time": False, "show_eval_warnings": False}
    with _MUMPS, guard:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                solver = casadi.nlpsol("mpec", "ipopt", nlp, {**callbacks, **quiet, "ipopt": dict(options)})
        except RuntimeError as error:
            reason = re.sub(r"^\S+:\d+:\s*", "", str(error).strip().splitlines()[-1])
            raise InputError(
                f"solver.ipopt: {reason.rstrip('.')}. Check the name and value in IPOPT's manual."
            ) from None
        found = solver(x0=program.start, lbx=program.lower, ubx=program.upper, lbg=0, ubg=0)
    return Outcome(found["x"].full()[:, 0], solver.stats()["return_status"])
