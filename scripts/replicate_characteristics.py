"""Ponder, Petrin and Seo's Monte Carlo study (their Tables 1 and 2), and standard BLP on the same data.

It takes about 20 minutes of one core.
"""

import pandas as pd
from common import arguments, markdown, publish

import mpec_demand

PAGE = "replications.md"
TABLE_1 = {"x": (1.41, 0.16), "true_xi": (1.82, 0.18), "prices": (4.98, 2.12), "shares": (0.01, 0.01)}
TABLE_2 = {  # The mean and RMSE with instruments away from the truth, then at it. The paper's α is −π.
    "pi[prices,I(1 / income)]": (-79.39, 1.50, -79.82, 0.37),
    "beta[x]": (1.84, 0.33, 1.92, 0.11),
    "sigma[x]": (0.50, 0.01, 0.51, 0.01),
    "gamma[1]": (1.25, 0.06, 1.25, 0.02),
    "gamma[log(x)]": (-0.14, 0.16, -0.15, 0.04),
    "gamma[I(log(x) ** 2)]": (0.94, 0.10, 0.97, 0.04),
    "gamma[xi]": (-0.24, 0.05, -0.25, 0.02),
    "gamma[I(xi ** 2)]": (0.11, 0.02, 0.11, 0.01),
    "gamma[log(x):xi]": (0.10, 0.08, 0.10, 0.03),
}
VARIANTS = {
    "guess": {"monte_carlo.start_noise": 0.1},
    "truth": {"characteristics.rebuild": False},
    "blp": {
        "characteristics": None,
        "supply": None,
        "demand.linear": "1 + x",
        "demand.sigma.x": {"fixed": 0.5},
        "demand.instruments": ["w", "I(w ** 2)"],
        "demand.build": {"kind": "market", "of": ["x", "w"]},
        "gmm.steps": 1,
    },
}


def main() -> None:
    options = arguments(__doc__, "characteristics", 100).parse_args()
    study = {"design": "characteristics", "seeds": options.replications, "keep_results": False}
    mpec_demand.batch({"monte_carlo": study, "vary": {"variant": VARIANTS}}, options.out, workers=options.workers)
    found = pd.read_csv(options.out / "monte_carlo.csv").set_index(["variant", "parameter"]).sort_index()

    data = mpec_demand.simulate("characteristics").products
    rows = [
        [name, mean, f"{data[name].mean():.3g}", sd, f"{data[name].std():.2g}"] for name, (mean, sd) in TABLE_1.items()
    ]
    publish(PAGE, "duopoly data", markdown(["", "paper's mean", "mean", "paper's sd", "sd"], rows), options.write)

    for variant, first in (("guess", 0), ("truth", 2)):
        rows = []
        for name, paper in TABLE_2.items():
            ours, (mean, rmse) = found.loc[variant, name], paper[first : first + 2]
            means = [mean, f"{ours['mean']:.3f} ± {ours['bias_error']:.3f}"]
            errors = [rmse, f"{ours['rmse']:.3f} ± {ours['rmse_error']:.3f}", f"{ours['rmse'] / rmse:.2f}"]
            rows.append([f"`{name}`", f"{ours['truth']:g}", *means, *errors, f"{ours['coverage']:.0%}"])
        header = ["", "truth", "paper's mean", "mean", "paper's RMSE", "RMSE", "ratio", "coverage"]
        converged = f"\n\n{ours['converged']} of {ours['replications']} replications converged."
        publish(PAGE, f"duopoly {variant}", markdown(header, rows) + converged, options.write)

    rows = [
        [f"`{name}`", f"{found.loc[('blp', name), 'truth']:g}"]
        + [f"{found.loc[(v, name), 'mean']:.3f} ({found.loc[(v, name), 'coverage']:.0%})" for v in ("blp", "guess")]
        for name in ("beta[x]", "pi[prices,I(1 / income)]")
    ]
    header = ["mean (coverage)", "truth", "BLP moments", "first-order conditions"]
    publish(PAGE, "duopoly bias", markdown(header, rows), options.write)


if __name__ == "__main__":
    main()
