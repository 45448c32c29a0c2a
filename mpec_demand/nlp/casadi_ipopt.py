"""The default back end: the IPOPT inside CasADi's wheel."""

import contextlib
import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from ..arrays import Array
from ..errors import InputError
from .guard import MUMPS, Guard
from .interface import Nlp, Pattern
from .options import Follower, Option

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


def solve(program: Nlp, options: Mapping[str, Option], overrides: Mapping[str, Option], follow: Follower) -> Array:
    dense, guard, floor = casadi.Sparsity.dense, Guard(), program.constraint_floor
    x, g, scalar, none = dense(program.size), dense(len(floor), 1), dense(1), dense(0, 1)

    def hessian(given: Buffers, wanted: Buffers) -> None:
        wanted[0][:] = program.hessian(given[0], given[2][0], given[3] if len(floor) else floor)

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
    }
    symbol = casadi.MX.sym("x", program.size)
    nlp = dict(zip("xfg", (symbol, *values(symbol, casadi.MX(0, 1))), strict=True))
    limits = {"x0": program.start, "lbx": program.lower, "ubx": program.upper, "lbg": floor, "ubg": 0}
    return _run(nlp, limits, callbacks | {"ipopt": {**options, **overrides}}, lambda x, _, c: follow(x, c), guard)[0]


def solve_symbolic(
    builder: casadi.NlpBuilder, options: Mapping[str, Option], follow: Callable[[float, float], bool]
) -> tuple[Array, str]:
    """Solve a program that was read from an .nl file. CasADi differentiates it as a whole."""
    nlp = {"x": casadi.vertcat(*builder.x), "f": builder.f, "g": casadi.vertcat(*builder.g)}
    limits = {"x0": builder.x_init, "lbx": builder.x_lb, "ubx": builder.x_ub, "lbg": builder.g_lb, "ubg": builder.g_ub}

    def watch(_x: Array, objective: float, values: Array) -> bool:
        return follow(objective, float(np.abs(values - np.clip(values, builder.g_lb, builder.g_ub)).max()))

    return _run(nlp, limits, {"expand": True, "ipopt": dict(options)}, watch, Guard())


def _run(
    nlp: dict[str, Any],
    limits: dict[str, Any],
    settings: dict[str, Any],
    watch: Callable[[Array, float, Array], bool],
    guard: Guard,
) -> tuple[Array, str]:
    dense = casadi.Sparsity.dense
    x, g = dense(nlp["x"].shape[0], 1), dense(nlp["g"].shape[0], 1)

    def iteration(given: Buffers, wanted: Buffers) -> None:
        wanted[0][:] = not watch(given[0], float(given[1][0]), np.zeros(0) if given[2] is None else given[2])

    callback = _Callback("watch", ([x, dense(1), g, x, g, dense(0, 1)], [dense(1)]), iteration, guard, failure=1)
    quiet = {"no_nlp_grad": True, "calc_lam_p": False, "print_time": False, "show_eval_warnings": False}
    with MUMPS, guard:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                solver = casadi.nlpsol("mpec", "ipopt", nlp, {**settings, **quiet, "iteration_callback": callback})
        except RuntimeError as error:
            reason = re.sub(r"^\S+:\d+:\s*", "", str(error).strip().splitlines()[-1])
            raise InputError(
                f"solver.ipopt: {reason.rstrip('.')}. Check the name and value in IPOPT's manual."
            ) from None
        found = solver(**limits)
    if (status := solver.stats()["return_status"]) == "Invalid_Option":
        raise InputError(
            'solver.ipopt: CasADi\'s IPOPT cannot use these options. For HSL, set solver.backend = "cyipopt".'
        )
    return found["x"].full()[:, 0], status


def preload() -> None:
    """Load IPOPT's library now, so that a timing does not include it."""
    casadi.has_nlpsol("ipopt")
