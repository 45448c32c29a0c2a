"""The cost formula, whose terms may contain the unobserved quality ξ."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, listing
from ..inputs.expression import COMPARISONS, XI, ZERO, Call, Column, Expression, Number, columns_in, rewrite
from ..inputs.schema import Specification
from ..inputs.table import Table
from .design import Term, formula_terms, isolate
from .parameters import fixed_terms


def cost_terms(spec: Specification, table: Table, price: str | None, notes: list[str]) -> list[Term]:
    if spec.supply is None:
        return []
    terms = formula_terms(
        spec.supply.costs, table, "supply.costs", bool(spec.supply.absorb), XI, fixed_terms(spec.supply.gamma)
    )
    outcomes = [price, table.find(spec.columns.share), table.find(spec.columns.quantity or "")]
    if invalid := [term.label for term in terms if term.uses(outcomes)]:
        raise InputError(
            f"supply.costs: {listing(invalid)} depends on price or sales, but marginal cost is constant. Remove it."
        )
    if table.find(XI) is not None and any(term.uses([XI]) for term in terms):
        notes.append(f"In supply.costs, xi is the model's unobserved quality, not the column of {table.source}.")
    return terms


def observed_part(terms: Sequence[Term]) -> list[Term]:
    """The terms, with zero for those that contain ξ."""
    return [Term(term.label, ZERO) if term.uses([XI]) else term for term in terms]


def separate_quality(term: Term, inputs: list[Term], check: bool) -> Expression:
    """A term as a function of ξ and of `inputs`. With `check`, one that is not smooth in ξ is refused."""

    def refuse_rough(node: Expression) -> None:
        if isinstance(node, Call) and XI in columns_in(node) and not _smooth(node):
            raise InputError(
                f"supply.costs: '{term.label}' must be smooth and defined for every xi, which can be negative. "
                "Use whole powers of xi, exp(xi) or arcsinh(xi)."
            )

    if check:
        rewrite(term.expression, refuse_rough)
    return isolate(term, XI, inputs)


def _smooth(node: Call) -> bool:
    if node.function == "**":
        base, power = node.arguments
        return isinstance(power, Number) and (base != Column(XI) or power.value == np.abs(np.round(power.value)))
    bare = node.arguments[-1] == Column(XI)
    return node.function not in (*COMPARISONS, "abs") and not (bare and node.function in ("log", "log1p", "sqrt", "/"))
