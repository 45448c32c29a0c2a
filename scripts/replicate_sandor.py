"""Sándor's (2016) Tables 1 to 3. It takes about three minutes of one core."""

import numpy as np
import pandas as pd
from common import arguments, markdown, publish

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


if __name__ == "__main__":
    main()
