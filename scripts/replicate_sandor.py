"""Sándor's (2016) Tables 1 to 3. It takes about five minutes of one core."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
import pyblp
from common import arguments, markdown, publish
from loky import get_reusable_executor

import mpec_demand

HIDDEN, RANDOM = {"monte_carlo.settings.shifter_observed": False}, {"monte_carlo.settings.all_random": True}
GMM = {"sandor": None, "gmm.estimator": "gmm", "gmm.steps": 1}
ONE = ("beta[prices]", "beta[1]", "beta[x]", "sigma[x]")
THREE = ("beta[prices]", "sigma[prices]", "beta[1]", "beta[x]", "sigma[1]", "sigma[x]")
STUDIES = {  # The settings, the parameters, and the paper's means and standard deviations.
    "1-optimal": (HIDDEN, ONE, (-0.804, -3.523, 5.703, 2.740), (0.492, 1.277, 0.653, 0.575)),
    "1-gmm": (
        GMM | {"demand.instruments": ["own_x", "I(own_x ** 2)"]},
        ONE,
        (-0.934, -1.948, 10.785, 11.215),
        (3.098, 8.252, 10.637, 18.377),
    ),
    "2-optimal": ({}, ONE, (-1.011, -2.969, 6.033, 3.029), (0.156, 0.435, 0.359, 0.498)),
    "2-gmm": (
        GMM | {"demand.instruments": ["z", "I(z ** 2)"]},
        ONE,
        (-1.202, -1.517, 10.217, 9.644),
        (0.461, 3.389, 9.837, 17.034),
    ),
    "3-optimal-50": (
        RANDOM | {"monte_carlo.settings.products": 50},
        THREE,
        (-3.182, 1.077, -3.354, 5.927, 2.467, 2.998),
        (1.155, 0.876, 2.605, 0.861, 2.637, 1.333),
    ),
    "3-optimal-100": (
        RANDOM,
        THREE,
        (-2.916, 0.857, -3.467, 5.944, 2.277, 3.089),
        (0.913, 0.756, 2.005, 0.659, 1.758, 0.739),
    ),
}


def in_both(seed: int) -> list[float]:
    """Table 1's estimates, price's first-stage F, how far PyBLP moves from them, and both objectives at them.

    PyBLP has no continuously updated instruments. It builds its own optimal ones at this estimate, and estimates with
    those: if the estimate is a root of the paper's equations, it stays where it is.
    """
    warnings.simplefilter("ignore")
    pyblp.options.verbose = False
    made = mpec_demand.simulate("sandor", seed=seed, shifter_observed=False)
    ours = mpec_demand.estimate(made.model.override({"solver.max_iterations": 100}), made.products)
    if not ours.converged or ours.params["sigma[x]"] < 0.02:
        return [np.nan] * 8
    products = made.products.assign(demand_instruments0=made.products["x"] ** 2, demand_instruments1=made.products["z"])
    first = mpec_demand.linear_iv(products, "prices", "1 + x + I(x ** 2)", covariance="unadjusted")
    expected = products["prices"] - mpec_demand.linear_iv(products, "prices", "1 + I(x ** 2)").residuals
    formulas = pyblp.Formulation("1 + prices + x"), pyblp.Formulation("0 + x")
    problem = pyblp.Problem(formulas, products, integration=pyblp.Integration("product", 21))
    beta, sigma = ours.params.iloc[:3].to_numpy(), [[ours.params["sigma[x]"]]]
    at = problem.solve(
        sigma, beta=beta, beta_bounds=(beta, beta), method="1s", optimization=pyblp.Optimization("return")
    )
    slope = at.compute_optimal_instruments(expected_prices=expected.to_numpy()).expected_xi_by_theta_jacobian[:, 0]
    products = products.assign(demand_instruments0=expected, demand_instruments1=slope)
    optimal = pyblp.Problem(formulas, products, integration=pyblp.Integration("product", 21))
    theirs = optimal.solve(
        np.multiply(sigma, 1.02), method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-10})
    )
    there = optimal.solve(sigma, method="1s", optimization=pyblp.Optimization("return"))
    gap = np.abs(np.append(theirs.beta, theirs.sigma) - ours.params).max()
    strength = (first.params / first.std_errors).iloc[-1] ** 2
    return [*ours.params[list(ONE)], strength, gap, ours.objective, there.objective.item()]


def beside_peer(options: Namespace) -> None:
    pool = get_reusable_executor(options.workers, env={"OPENBLAS_NUM_THREADS": "1"})
    ends = pd.DataFrame(pool.map(in_both, range(options.replications)), columns=[*ONE, "f", "gap", "ours", "theirs"])
    found, short = ends.query("ours < 1e-8"), ends.query("ours >= 1e-8")
    middle = (found.quantile(0.75) - found.quantile(0.25)) / 1.349
    rows = [
        [f"`{name}`", paper, f"{found[name].std():.3f}", f"{middle[name]:.3f}"]
        for name, paper in zip(ONE, STUDIES["1-optimal"][3], strict=True)
    ]
    text = (
        f"\n\nOf the {len(found)} samples with an interior root, PyBLP's estimates are within 0.001 of these in "
        f"{(found['gap'] < 1e-3).sum()}, and within {found['gap'].max():.2g} in all.\n"
        f"The median first-stage F for price is {found['f'].median():.1f}. In {len(short)} other samples the search "
        "ends at a minimum that is not a root, and the result warns of it.\nThere PyBLP's objective at the same "
        f"estimates is within {(short['theirs'] / short['ours'] - 1).abs().max():.1%} of this one."
    )
    header = ["Table 1, optimal", "paper's sd", "sd", "sd that the quartiles imply"]
    publish("replications.md", "sandor peer", markdown(header, rows) + text, options.write)


def main() -> None:
    options = arguments(__doc__, "sandor", 200).parse_args()
    study = {"design": "sandor", "seeds": options.replications, "keep_results": False}
    variants = {name: settings for name, (settings, *_) in STUDIES.items()}
    batch = {"monte_carlo": study, "set": {"solver.max_iterations": 100}, "vary": {"table": variants}}
    mpec_demand.batch(batch, options.out, workers=options.workers)
    found = pd.read_csv(options.out / "monte_carlo.csv").set_index(["table", "parameter"]).sort_index()
    rows = []
    for table, (_, names, means, spreads) in STUDIES.items():
        for name, mean, spread in zip(names, means, spreads, strict=True):
            ours = found.loc[table, name]
            label = f"{table} ({ours['converged']} converged)" if name == names[0] else ""
            error = ours["sd"] / np.sqrt(ours["converged"])
            rows.append(
                [
                    label,
                    f"`{name}`",
                    f"{ours['truth']:g}",
                    mean,
                    f"{ours['mean']:.3f} ± {error:.3f}",
                    spread,
                    f"{ours['sd']:.3f}",
                ]
            )
    header = ["table and estimator", "", "truth", "paper's mean", "mean", "paper's sd", "sd"]
    publish("replications.md", "sandor", markdown(header, rows), options.write)
    beside_peer(options)


if __name__ == "__main__":
    main()
