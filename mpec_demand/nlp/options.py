"""IPOPT's settings for these programs. A model's [solver.ipopt] table overrides any of them."""

from collections.abc import Callable

from ..arrays import Array

Option = int | float | str
Follower = Callable[[Array, Array], bool]
"""Called with the variables and the constraints at each iteration. Returning False stops the solver."""
MOST_VIOLATION = {"full": 0.02, "condensed": 0.1, "eliminated": 0.4}
"""The mean violation of the equations past which a trial is rejected."""


def ipopt_options(equations: int, form: str, bounded: bool, caution: int) -> dict[str, Option]:
    """Each level of `caution` holds the iterates closer to feasibility."""
    options: dict[str, Option] = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # A stray ipopt.opt must not change an estimate.
        # The back ends test for NaN themselves. With "yes", IPOPT 3.14 crashes when an evaluation fails.
        "check_derivatives_for_naninf": "no",
        "max_iter": 2**30,  # The watcher counts iterations, across restarts.
        "tol": 1e-7,
        "acceptable_tol": 1e-5,
        "acceptable_iter": 3,
        # The program scales itself, and starts nearly feasible with Gauss-Newton's multipliers of zero.
        "nlp_scaling_method": "none",
        "constr_mult_init_max": 0.0,
        # Without a cap on the violation, IPOPT trades feasibility for a zero objective and never returns.
        "theta_max_fact": max(1.0, MOST_VIOLATION[form] * equations * 0.2**caution),
        # Inverting the shares again restores feasibility better than IPOPT's own phase.
        "max_resto_iter": 0,
        "bound_relax_factor": 0.0,  # Costs must stay positive for their logarithm.
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
        "mu_init": 1e-4 if bounded else 1e-8,  # The logarithm of cost is barrier enough for markups.
        "bound_mult_init_method": "mu-based",
        "mumps_pivot_order": 6,  # QAMD suits dense borders, and METIS can crash on Apple silicon.
        "mumps_mem_percent": 50,
        "min_refinement_steps": 0,
    }
    if form != "full":
        options |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0}
        # The identity block has perfect pivots. A stricter test would put them off to one dense front, at a cost of N³.
        options |= {"mumps_pivtol": 1e-10, "mumps_pivtolmax": 1e-10}
    if form == "eliminated":  # δ and η can step only from the last iterate, and along one line.
        options |= {"max_soc": 0, "watchdog_shortened_iter_trigger": 0, "soft_resto_pderror_reduction_factor": 0.0}
    return options
