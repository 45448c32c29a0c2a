"""The full program as a Pyomo model. It is solved by writing an .nl file and giving that to CasADi's IPOPT."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..arrays import Array
from ..equations.market import Grouping, Market
from ..errors import InputError
from ..kernels.batches import market_batch
from ..kernels.markets import Markets, Point
from ..program.criterion import Criterion, conditions_at, errors_at, mean_moments
from ..program.market_functions import market_constraints
from ..program.program import block_scales
from .casadi_ipopt import solve_symbolic
from .options import Option, ipopt_options
from .pyomo_algebra import Pyomo, Symbols, parts
from .pyomo_nl import as_casadi

_FUNCTIONS = SimpleNamespace(
    exp=pyo.exp, log=pyo.log, sqrt=pyo.sqrt, arcsinh=pyo.asinh, abs=abs, log1p=lambda x: pyo.log(1 + x)
)


def build_model(markets: Markets, criterion: Criterion, start: Point) -> Any:
    """Variables are in their natural units and start at the point. Rows are numbered from 0, in the user's order."""
    problem, parameters = criterion.problem, criterion.problem.parameters
    structure, rows = problem.structure, range(len(problem))
    model = pyo.ConcreteModel("mpec-demand")
    model.theta = pyo.Var(parameters.names)
    for name, value, lower, upper in zip(
        parameters.names, start.theta, parameters.lower, parameters.upper, strict=True
    ):
        model.theta[name].set_value(value)
        model.theta[name].bounds = (lower, upper)
        model.theta[name].fixed = lower == upper
    values = np.hstack([start.variables, *conditions_at(problem, start)])
    model.delta, model.shares = pyo.Var(rows, initialize=lambda _, row: values[row, 0]), pyo.Constraint(rows)
    blocks: list[tuple[Any, Any, tuple[str, ...]]] = [(model.delta, model.shares, ())]
    if structure.supply:
        top = problem.data.price[:, 0] + (0 if structure.log_costs else np.inf)
        model.markup = pyo.Var(rows, initialize=lambda _, row: values[row, 1], bounds=lambda _, row: (None, top[row]))
        model.pricing = pyo.Constraint(rows)
        blocks.append((model.markup, model.pricing, ()))
    if structure.chosen:
        model.foc = pyo.Var(
            rows, structure.chosen, initialize=lambda _, row, k: values[row, 2 + structure.chosen.index(k)]
        )
        model.characteristics = pyo.Constraint(rows, structure.chosen)
        blocks += [(model.foc, model.characteristics, (name,)) for name in structure.chosen]

    transform = np.sqrt(len(problem) / criterion.unit) * criterion.root
    g = transform @ mean_moments(problem, errors_at(problem, start))[:, 0]
    model.g = pyo.Var(range(len(g)), initialize=lambda _, index: g[index])
    model.market = pyo.Block(problem.markets.labels)
    sums, scales = np.zeros(len(g), dtype=object), block_scales(problem)
    for index, (label, own) in enumerate(zip(problem.markets.labels, problem.markets.members, strict=True)):
        block, batch = model.market[label], market_batch(problem, [(index, own)])
        block.part = pyo.Expression(pyo.Any)
        keys = [[(int(row), *key) if key else int(row) for row in own] for _, _, key in blocks]
        scaled = [
            _column(block, [variable[key] for key in keys[k]]) * float(scales[k])
            for k, (variable, _, _) in enumerate(blocks)
        ]
        ceiling = markets.kernel(batch, start.theta).ceiling(batch.take(start.delta))[0]
        theta = _column(block, list(model.theta.values()))
        equations, errors = market_constraints(Pyomo, problem, _unstacked(batch.market), theta, scaled, scales, ceiling)
        for (_, constraint, _), names, equation in zip(blocks, keys, equations, strict=True):
            for key, entry in zip(names, equation.entries[:, 0], strict=True):
                constraint[key] = entry == 0
        for each in problem.moments:
            sums[each.slots] += parts(each.instruments[own].T @ errors[each.residual])[0][:, 0]
    model.moment_sum = pyo.Expression(range(len(g)), rule=lambda _, index: sums[index] / len(problem))
    model.moments = pyo.Constraint(
        range(len(g)),
        rule=lambda _, index: (
            model.g[index] == sum(w * model.moment_sum[k] for k, w in enumerate(transform[index].tolist()))
        ),
    )
    model.restrictions = pyo.ConstraintList()
    for rule in problem.restrictions:
        try:
            value = rule.value(list(model.theta.values()), _FUNCTIONS)
        except TypeError:
            raise InputError(
                f"constraints: the pyomo back end cannot take the comparison inside '{rule.text}'. Use backend = "
                '"casadi".'
            ) from None
        model.restrictions.add(value == 0 if rule.equality else value <= 0)
    model.objective = pyo.Objective(expr=criterion.unit * sum(entry**2 for entry in model.g.values()))
    return model


def _column(block: Any, variables: list[Any]) -> Symbols:
    return Symbols(block, np.fromiter(variables, object)[:, None], np.array([[entry.value] for entry in variables]))


def _unstacked(market: Market) -> Market:
    """A batch of one market, as plain matrices."""
    groups = [
        Grouping(each.member.dense[0], each.total.dense[0]) for each in (market.firms, market.nests, market.firm_nests)
    ]
    consumers = [values[0] for values in (market.weights, market.draws, market.income, market.absent)]
    return Market(market.products.map(lambda values: values[0]), *consumers, *groups)


def solve_model(
    model: Any, options: Mapping[str, Option], overrides: Mapping[str, Option], follow: Callable[[float, float], bool]
) -> str:
    """Solve in place, and give IPOPT's status. `follow` takes each iterate's objective and violation."""
    builder, variables = as_casadi(model)
    x, status = solve_symbolic(builder, {**options, **overrides}, follow)
    for variable, value in zip(variables, x, strict=True):
        variable.set_value(float(value), skip_validation=True)
    return status


def solve_step(markets: Markets, criterion: Criterion, start: Point, caution: int, progress: Any) -> Point:
    """One run of IPOPT, from a point to a point."""
    problem, model = criterion.problem, build_model(markets, criterion, start)
    options = ipopt_options(model.nconstraints(), condensed=False, bounded=True, caution=caution)
    options |= {"obj_scaling_factor": 1 / criterion.unit, "max_resto_iter": 100 if problem.restrictions else 0}

    def follow(objective: float, violation: float) -> bool:
        progress.record(objective, violation)
        return progress.limit is None

    solve_model(model, options, problem.spec.solver.ipopt, follow)
    columns: list[Array] = [np.array([entry.value for entry in each.values()]) for each in (model.theta, model.delta)]
    return Point(columns[0], columns[1][:, None])
