"""Which kernel serves a problem."""

from ..problem.problem import Problem
from .general import GeneralKernel
from .logit import LogitKernel

Kernel = LogitKernel | GeneralKernel


def kernel_type(problem: Problem) -> type[Kernel]:
    structure = problem.structure
    partial = problem.ownership is not None and problem.ownership.partial
    return (
        GeneralKernel if structure.nested or structure.lognormal or structure.income_effect or partial else LogitKernel
    )
