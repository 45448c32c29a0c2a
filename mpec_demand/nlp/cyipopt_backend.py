"""IPOPT through cyipopt, for a build of the user's own, such as one with the HSL solvers."""

from collections.abc import Callable, Mapping
from typing import Any

import cyipopt
import numpy as np

from ..arrays import Array
from ..errors import InputError
from .guard import MUMPS, Guard
from .interface import Nlp
from .options import Follower, Option

_INVALID_OPTION = -12


class _Callbacks:
    """The methods that cyipopt looks for. It wants the Hessian's lower triangle, which is ours transposed."""

    def __init__(self, program: Nlp, follow: Follower, guard: Guard) -> None:
        self.program, self.follow, self.guard = program, follow, guard
        self.objective, self.constraints = self._guarded(program.objective), self._guarded(program.constraints)
        self.jacobian = self._guarded(program.jacobian)
        self.hessian = self._guarded(lambda x, multipliers, factor: program.hessian(x, factor, multipliers))
        self.gradient = self._guarded(self._gradient)
        self.x = program.start

    def _gradient(self, x: Array) -> Array:
        self.x = x.copy()  # IPOPT asks for gradients only at the iterates that it accepts.
        return self.program.gradient(x)

    def _guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            found: list[Any] = []
            with np.errstate(all="ignore"):
                self.guard.run(lambda: found.append(function(*arguments)))
            if not found or not np.isfinite(found[0]).all():
                raise cyipopt.CyIpoptEvaluationError
            return found[0]

        return run

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self.program.jacobian_pattern.rows, self.program.jacobian_pattern.columns

    def hessianstructure(self) -> tuple[Array, Array]:
        return self.program.hessian_pattern.columns, self.program.hessian_pattern.rows

    def intermediate(self, *_: Any) -> bool:
        going: list[bool] = []
        with np.errstate(all="ignore"):
            self.guard.run(lambda: going.append(self.follow(self.x, self.program.constraints(self.x))))
        return going == [True]


def solve(program: Nlp, options: Mapping[str, Option], overrides: Mapping[str, Option], follow: Follower) -> Array:
    floor, guard = program.constraint_floor, Guard()
    solver = cyipopt.Problem(
        n=program.size,
        m=len(floor),
        problem_obj=_Callbacks(program, follow, guard),
        lb=program.lower,
        ub=program.upper,
        cl=floor,
        cu=np.zeros(len(floor)),
    )
    for name, value in {**options, **overrides}.items():
        # A build without MUMPS, or an old one, lacks some of the defaults. Only the user's options must exist.
        if not any(_accepts(solver, name, form) for form in _forms(value)) and name in overrides:
            raise InputError(f"solver.ipopt: this IPOPT refuses {name} = {value!r}. Check it in IPOPT's manual.")
    with MUMPS, guard:
        x, information = solver.solve(program.start)
    if information["status"] == _INVALID_OPTION:
        raise InputError(
            f"solver.ipopt: this IPOPT cannot use {dict(overrides)}. Check that it was built with that solver."
        )
    return x


def _forms(value: Option) -> list[Option]:
    """TOML writes 1 for a real option too."""
    return [value, float(value)] if isinstance(value, int) else [value]


def _accepts(solver: Any, name: str, value: Option) -> bool:
    try:
        solver.add_option(name, value)
    except TypeError:
        return False
    return True
