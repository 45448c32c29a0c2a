"""Ponder, Petrin and Seo's car application: their Tables 4 to 7, and why Table 3 is not an estimate.

It takes about 10 minutes of one core.
"""

import pandas as pd
from common import ROOT, arguments, markdown, publish

import mpec_demand
from mpec_demand import Model

PAGE = "replications.md"
COLUMNS = {"full": "Full IV", "partial": "Part IV", "costs": "MC moms", "dynamic": "Dynamic"}
TABLE_4 = {"full": (-7.796, -8.219, 2394, 1398), "partial": (-8.482, -8.789, 2281, 1324)}
TABLES_5_TO_7 = {  # For Full IV: two coefficients of each regression, and its R².
    "xi on own terms": ({"hpwt": 6.693, "mpd": -2.808}, 0.621),
    "xi on BLP instruments": ({"hpwt": 6.123, "mpd": -3.952}, 0.736),
    "predicted price on xi": ({"1": 7.734, "xi": 0.778}, 0.220),
    "omega on own terms": ({"log(hpwt)": 0.326, "air": 0.341}, 0.314),
    "omega on BLP instruments": ({"log(hpwt)": 0.048, "air": 0.155}, 0.578),
}
QUICK = {"integration.size": 256, "solver.max_iterations": 60}


def path(column: str) -> str:
    return str(ROOT / "models" / "ponder-petrin-seo" / f"{column}.toml")


def ending(job: pd.Series) -> str:
    if job["status"] == "converged":
        return "converged"
    causes = {"on its bound": "α on its bound", "collapsed": "tastes collapse", "infinity": "α runs away"}
    return next((cause for words, cause in causes.items() if words in job["message"]), "no minimum found")


def main() -> None:
    options = arguments(__doc__, "ponder_petrin_seo").parse_args()
    jobs = mpec_demand.batch({"models": list(map(path, COLUMNS)), "set": QUICK}, options.out, workers=options.workers)
    papers, rows = {}, []
    for column, title in COLUMNS.items():
        if not (folder := options.out / f"paper_{column}").joinpath("result.json").exists():
            # The instruments play no part in these checks, so the quickest will do.
            given = {"gmm.steps": 1, "characteristics.instruments": "blp"}
            mpec_demand.evaluate(Model.from_file(path(column), given)).save(folder)
        papers[column] = mpec_demand.load(folder)
        convex = (papers[column].products.filter(like="soc[") > 0).sum()
        counts = ", ".join(f"{count:,}" for count in convex)
        rows.append([title, counts, ending(jobs.set_index("model").loc[column])])
    header = [
        "",
        f"cars with profit convex in {', '.join(name[4:-1] for name in convex.index)}",
        "estimation ends with",
    ]
    publish(PAGE, "cars checks", markdown(header, rows), options.write)

    rows = []
    for column, paper in TABLE_4.items():
        table = papers[column].products
        ours = [*table["own_elasticity"].agg(["mean", "median"]), *1000 * table["markup"].agg(["mean", "median"])]
        rows.append(
            [COLUMNS[column], *(f"{a:.4g} ({b:g}; {a / b - 1:+.1%})" for a, b in zip(ours, paper, strict=True))]
        )
    header = ["here (paper; gap)", "mean elasticity", "median", "mean markup, $", "median"]
    publish(PAGE, "cars table 4", markdown(header, rows), options.write)

    found, rows = papers["full"].exogeneity(), []
    for name, (coefficients, fit) in TABLES_5_TO_7.items():
        cells = [
            f"`{term}` {found.loc[(name, term), 'estimate']:.3f} ({value})" for term, value in coefficients.items()
        ]
        rows.append([name, *cells, f"{found.xs(name)['r_squared'].iloc[0]:.3f} ({fit})"])
    publish(
        PAGE, "cars diagnostics", markdown(["here (paper)", "coefficient", "coefficient", "R²"], rows), options.write
    )


if __name__ == "__main__":
    main()
