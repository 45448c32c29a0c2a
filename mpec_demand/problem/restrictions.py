"""The user's own equality and inequality constraints on the parameters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Tensor
from ..errors import InputError, suggestion
from ..inputs.expression import ZERO, Call, Expression, call, columns_in, differentiate, evaluate
from ..inputs.formula import parse_relation
from ..inputs.labels import label_number


@dataclass(frozen=True)
class Restriction:
    """value(θ) = 0, or value(θ) ≤ 0. Columns of the expression are parameters, found through `positions`."""

    text: str
    expression: Expression
    equality: bool
    positions: dict[str, int]

    def value(self, theta: Tensor, op: Any = np, of: Expression | None = None) -> Tensor:
        return evaluate(of or self.expression, lambda leaf: theta[self.positions[leaf.name]], op)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian in all parameters."""
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for name, row in self.positions.items():
            slope = differentiate(self.expression, name)
            gradient[row] = self.value(theta, of=slope)
            for other, column in self.positions.items():
                hessian[row, column] = self.value(theta, of=differentiate(slope, other))
        return gradient, hessian


def read_restrictions(texts: Sequence[str], names: Sequence[str], where: str = "constraints") -> list[Restriction]:
    """Equalities come first."""
    found = []
    for text in texts:
        relation = parse_relation(text, where)
        if not isinstance(relation, Call) or relation.function not in ("==", "<=", ">="):
            raise InputError(f"{where}: '{text}' should have one of ==, <= and >=, as in sigma[x] == 2 * sigma[y].")
        left, right = relation.arguments[:: -1 if relation.function == ">=" else 1]
        expression, positions = call("-", left, right), {}
        for name in sorted(columns_in(expression)):
            alike = [name] if name in names else [each for each in names if _by_value(each) == _by_value(name)]
            if len(alike) != 1:
                raise InputError(f"{where}: there is no parameter '{name}'. {suggestion(name, names)}")
            positions[name] = names.index(alike[0])
        if all(differentiate(expression, name) == ZERO for name in positions):
            raise InputError(f"{where}: '{text}' does not depend smoothly on any parameter. Remove it.")
        found.append(Restriction(text, expression, relation.function == "==", positions))
    return sorted(found, key=lambda each: not each.equality)


def _by_value(name: str) -> list[object]:
    """A name's parts, with levels as numbers, so that C(month)[6] finds C(month)[06]."""
    return [part if (number := label_number(part)) is None else number for part in re.split(r"[\[\]]", name)]


def linearised(
    restrictions: Sequence[Restriction], theta: Array, chosen: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Values, Jacobian and Hessians in the chosen parameters, each multiplied by its scale."""
    with np.errstate(all="ignore"):
        values = np.array([each.value(theta) for each in restrictions], dtype=float)
        derivatives = [each.derivatives(theta) for each in restrictions]
    jacobian = np.array([gradient[chosen] for gradient, _ in derivatives]).reshape(len(values), len(chosen))
    hessians = np.array([hessian[np.ix_(chosen, chosen)] for _, hessian in derivatives])
    return values, jacobian / scale, hessians.reshape(len(values), len(chosen), len(chosen)) / np.outer(scale, scale)
