"""Monte Carlo studies of chosen characteristics: Ponder, Petrin and Seo's duopoly, and multi-product firms.

All three take about an hour and a half of one core.
"""

import pandas as pd
from common import arguments, markdown, publish

import mpec_demand

PAGE = "replications.md"
TABLE_1 = {"x": (1.41, 0.16), "true_xi": (1.82, 0.18), "prices": (4.98, 2.12), "shares": (0.01, 0.01)}
TABLE_2 = {  # The RMSE with instruments away from the truth, then at it. The paper's α is −π.
    "pi[prices,I(1 / income)]": (1.50, 0.37),
    "beta[x]": (0.33, 0.11),
    "sigma[x]": (0.01, 0.01),
    "gamma[1]": (0.06, 0.02),
    "gamma[log(x)]": (0.16, 0.04),
    "gamma[I(log(x) ** 2)]": (0.10, 0.04),
    "gamma[xi]": (0.05, 0.02),
    "gamma[I(xi ** 2)]": (0.02, 0.01),
    "gamma[log(x):xi]": (0.08, 0.03),
}
WIDE = {"income_mean": 2.75, "income_sd": 0.58, "shifter_sd": 0.9}
NOISY = {"monte_carlo.start_noise": 0.1}
STANDARD = {"characteristics": None, "supply": None, "demand.instruments": ["w", "I(w ** 2)"]}
AT_TRUTH = {"characteristics.rebuild": False, "characteristics.hold_levels": False, "gmm.steps": 2}
DUOPOLY = {"guess": NOISY, "truth": AT_TRUTH}
DUOPOLY_BLP = STANDARD | {
    "demand.linear": "1 + x",
    "demand.sigma.x": {"fixed": 0.5},
    "demand.build": {"kind": "market", "of": ["x", "w"]},
    "gmm.steps": 1,
}
MULTIPRODUCT_BLP = STANDARD | {
    "demand.linear": "1 + prices + x + z",
    "demand.endogenous": ["prices"],
    "demand.sigma": {"x": {"fixed": 0.5}, "z": {"fixed": 0.5}, "prices": {"fixed": 0.2}},
    "demand.build": {"kind": "sums", "of": ["x", "z", "w"]},
    "gmm.steps": 2,
}
STUDIES = {
    "duopoly": ("characteristics", {}, 200, DUOPOLY | {"blp": DUOPOLY_BLP}),
    "multiproduct": ("multiproduct", {}, 100, {"guess": NOISY, "blp": MULTIPRODUCT_BLP}),
    "wide": ("characteristics", WIDE, 200, DUOPOLY),
}


def main() -> None:
    parser = arguments(__doc__, "characteristics")
    parser.add_argument("--replications", type=int, help="(default: 200 of a duopoly, and 100 of multi-product firms)")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    for name in options.studies:
        design, settings, count, variants = STUDIES[name]
        study = {"design": design, "settings": settings, "seeds": options.replications or count, "keep_results": False}
        folder = options.out / name
        mpec_demand.batch({"monte_carlo": study, "vary": {"variant": variants}}, folder, workers=options.workers)
        found = pd.read_csv(folder / "monte_carlo.csv").set_index(["variant", "parameter"])
        tables = {name: multiproduct(found)} if design == "multiproduct" else duopoly(name, settings, found)
        for title, text in tables.items():
            publish(PAGE, title, text, options.write)


def duopoly(name: str, settings: dict[str, float], found: pd.DataFrame) -> dict[str, str]:
    data = mpec_demand.simulate("characteristics", **settings).products
    rows = [["paper", *(f"{mean} ({sd})" for mean, sd in TABLE_1.values())]]
    rows += [["here", *(f"{data[column].mean():.3g} ({data[column].std():.2g})" for column in TABLE_1)]]
    tables = {f"{name} data": markdown(["mean (sd)", "x", "ξ", "price", "share"], rows)}
    rows = []
    for parameter, paper in TABLE_2.items():
        rows.append([f"`{parameter}`", f"{found.loc[('truth', parameter), 'truth']:g}"])
        for variant, rmse in zip(("truth", "guess"), paper[::-1], strict=True):
            ours = found.loc[variant, parameter]
            ratio = f"{ours['rmse'] / rmse:.2f} ± {ours['rmse_error'] / rmse:.2f}"
            rows[-1] += [f"{ours['mean']:.3f}", ratio, f"{ours['coverage']:.1%}"]
    means = [f"{found.loc[variant].loc[list(TABLE_2), 'coverage'].mean():.1%}" for variant in ("truth", "guess")]
    rows.append(["mean", "", "", "", means[0], "", "", means[1]])
    header = ["", "truth", "at the truth: mean", "RMSE / paper's", "coverage"]
    header += ["noisy starts: mean", *header[-2:]]
    tables[name] = markdown(header, rows) + converged(found, {"truth": "at the truth", "guess": "from noisy starts"})
    if "blp" in found.index:
        rows = [
            [
                f"`{each}`",
                f"{found.loc[('blp', each), 'truth']:g}",
                *(covering(found, v, each) for v in ("blp", "guess")),
            ]
            for each in ("beta[x]", "pi[prices,I(1 / income)]")
        ]
        tables[f"{name} bias"] = markdown(["mean (coverage)", "truth", "BLP's moments", "the conditions"], rows)
    return tables


def multiproduct(found: pd.DataFrame) -> str:
    ours = found.loc["guess"]
    rows = [
        [f"`{name}`", f"{row['truth']:g}", covering(found, "guess", name), f"{row['rmse']:.4f}"]
        + [covering(found, "blp", name) if name.startswith("beta") else ""]
        for name, row in ours.iterrows()
    ]
    rows.append(["mean coverage", "", f"{ours['coverage'].mean():.1%}", "", ""])
    header = ["mean (coverage)", "truth", "the conditions", "RMSE", "BLP's moments"]
    return markdown(header, rows) + converged(found, {"guess": "with the conditions"})


def covering(found: pd.DataFrame, variant: str, name: str) -> str:
    return f"{found.loc[(variant, name), 'mean']:.3f} ({found.loc[(variant, name), 'coverage']:.0%})"


def converged(found: pd.DataFrame, variants: dict[str, str]) -> str:
    firsts = {words: found.loc[variant].iloc[0] for variant, words in variants.items()}
    counts = [f"{row['converged']:.0f} of {row['replications']:.0f} {words}" for words, row in firsts.items()]
    return f"\n\nConverged: {', and '.join(counts)}."


if __name__ == "__main__":
    main()
