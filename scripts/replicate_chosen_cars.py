"""Ponder, Petrin and Seo's car application: Tables 3 to 7, with other draws, starts and readings of the paper.

It takes about 30 minutes of one core.
"""

import numpy as np
import pandas as pd
from common import ROOT, arguments, markdown, publish

import mpec_demand
from mpec_demand import Model

PAGE = "replications.md"
COLUMNS = {"full": "Full IV", "partial": "Part IV", "costs": "MC moms", "dynamic": "Dynamic"}
ALPHA = "pi[prices,I(1 / income)]"
TABLE_4 = {"full": (-7.796, -8.219, 2394, 1398), "partial": (-8.482, -8.789, 2281, 1324)}
TABLES_5_TO_7 = {  # For Full IV: two coefficients of each regression, and its R².
    "xi on own terms": ({"hpwt": 6.693, "mpd": -2.808}, 0.621),
    "xi on BLP instruments": ({"hpwt": 6.123, "mpd": -3.952}, 0.736),
    "predicted price on xi": ({"1": 7.734, "xi": 0.778}, 0.220),
    "omega on own terms": ({"log(hpwt)": 0.326, "air": 0.341}, 0.314),
    "omega on BLP instruments": ({"log(hpwt)": 0.048, "air": 0.155}, 0.578),
}
QUICK = {"integration.size": 256, "solver.max_iterations": 40}
BLP_STARTS = {
    "demand.sigma": {"1": 3.612, "hpwt": 4.628, "space": 2.056, "air": 1.818, "mpd": 1.05},
    'demand.pi.prices."I(1 / income)".start': -80.0,
}
SPREAD = {"seed-1": {"integration.seed": 1}, "seed-2": {"integration.seed": 2}, "other-start": BLP_STARTS}
READINGS = {
    "rescaled": {"characteristics.rescale": True},
    "no-taste-for-xi": {"characteristics.xi_taste": None},
    "no-air": {"characteristics.chosen": ["hpwt", "space", "mpd", "xi"]},
    "contemporaneous": {"characteristics.information": "contemporaneous"},
    "blp-instruments": {"characteristics.instruments": "blp"},
    "clustered": {"gmm.covariance": "clustered"},
    "alpha-fixed": {'demand.pi.prices."I(1 / income)".fixed': -144.131},
    "continuously-updated": {"gmm.estimator": "cue"},
}


def path(column: str) -> str:
    return str(ROOT / "models" / f"chosen_cars_{column}.toml")


def ending(job: pd.Series) -> str:
    if job["status"] == "converged":
        return "converged"
    causes = {"on its bound": "α on its bound", "collapsed": "tastes collapse", "infinity": "α runs away"}
    return next((cause for words, cause in causes.items() if words in job["message"]), "no minimum found")


def main() -> None:
    options = arguments(__doc__, "chosen_cars").parse_args()
    models = [path(column) for column in COLUMNS]
    batches = [
        {"models": models, "vary": {"run": {"main": {"solver.max_iterations": 60}}}},
        {"models": models, "set": QUICK, "vary": {"run": SPREAD}},
        {"models": models[:1], "set": QUICK, "vary": {"run": READINGS}},
    ]
    jobs = mpec_demand.batch(batches, options.out, workers=options.workers)
    jobs["column"] = jobs["model"].str.removeprefix("chosen_cars_").map(COLUMNS)
    results = {column: mpec_demand.load(options.out / "jobs" / f"chosen_cars_{column}_main") for column in COLUMNS}
    papers = {}
    for column in COLUMNS:
        if not (folder := options.out / f"paper_{column}").joinpath("result.json").exists():
            mpec_demand.evaluate(Model.from_file(path(column), {"gmm.steps": 1})).save(folder)
        papers[column] = mpec_demand.load(folder)

    names = papers["full"].params.index
    rows = [[f"`{n}`", *(f"{each[c].params[n]:.3f}" for c in COLUMNS for each in (papers, results))] for n in names]
    first_steps = {c: results[c].history.query("step == 1") for c in COLUMNS}
    rows.append(
        [
            "first-step objective",
            *(f"{v:.1f}" for c in COLUMNS for v in (papers[c].objective, first_steps[c]["objective"].iloc[-1])),
        ]
    )
    rows.append(["seconds, slowest step", *(v for c in COLUMNS for v in ("", f"{slowest_step(results[c]):.0f}"))])
    rows.append(["ending", *(v for _, job in jobs[jobs["run"] == "main"].iterrows() for v in ("", ending(job)))])
    header = ["", *(text for title in COLUMNS.values() for text in (f"{title}: paper", "here"))]
    publish(PAGE, "cars estimates", markdown(header, rows), options.write)

    shown = [ALPHA, "beta[hpwt]", "sigma[hpwt]", "gamma[xi]"]
    rows = [
        [job["column"], job["run"], *(f"{job[name]:.3f}" for name in shown), ending(job)]
        for _, job in jobs[jobs["run"] != "main"].iterrows()
    ]
    publish(
        PAGE, "cars spread", markdown(["column", "run", "−α", "β hpwt", "σ hpwt", "γ ξ", "ending"], rows), options.write
    )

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


def slowest_step(result: mpec_demand.Result) -> float:
    """Building its instruments included."""
    ends = result.history.groupby("step")["seconds"].last().to_numpy().copy()
    ends[-1] = result.seconds
    return float(np.diff(ends, prepend=0).max())


if __name__ == "__main__":
    main()
