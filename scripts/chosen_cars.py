"""The tables of docs/choosing-cars.md: chosen characteristics on BLP's cars and on the Japanese cars.

It takes about 10 minutes of one core.
"""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp
from common import ROOT, arguments, markdown, publish

import mpec_demand
from mpec_demand import Model, Result

PAGE = "choosing-cars.md"
STARTS = {"solver.starts": 10, "solver.spread": 2}
FIGURES = {  # Each total, and the factor that puts it in the table's units.
    "prices, %": ("price_change_percent", 1),
    "miles per gallon": ("mean[mpg]", 10),
    "horsepower per 1,000 lb": ("mean[hpwt]", 100),
    "consumer surplus, $": ("surplus_change", 1000),
    "variable profit, $": ("profit_change", 1000),
    "fixed costs, $": ("fixed_cost_change", 1000),
    "tax revenue, $": ("tax_revenue", 1000),
    "welfare, $": ("welfare_change", 1000),
}


def estimated(folder: Path, name: str, settings: dict[str, object]) -> Result:
    if not (folder / "result.json").exists():
        mpec_demand.estimate(Model.from_file(ROOT / "models" / name, STARTS | settings)).save(folder)
    return mpec_demand.load(folder)


def findings(result: Result) -> str:
    rows = [
        [
            f"`{row.characteristic}`",
            f"{row.willingness:.3g} ({row.willingness_se:.2g})",
            f"{row.cost:.3g} ({row.cost_se:.2g})",
        ]
        + [f"{row.ratio:.2f} ({row.ratio_lower:.2f} to {row.ratio_upper:.2f})"]
        + [f"{(result.products[f'soc[{row.characteristic}]'] < 0).sum():,}"]
        for row in result.tables["characteristics"].itertuples()
    ]
    header = ["", "willingness to pay (se)", "marginal cost (se)", "ratio (95% interval)", "cars with concave profit"]
    test, products = result.j_test, result.products
    return markdown(header, rows) + (
        f"\n\n{result.tables['minima']['starts'].iloc[0]} of 10 starts reach this estimate. Hansen's J is "
        f"{test.statistic:.1f} on {test.df} degrees of freedom (p = {test.p_value:.2g}), and the median elasticity is "
        f"{products['own_elasticity'].median():.2f}.\nThe firm's whole second-order condition holds for "
        f"{(products['firm_curvature'] < 0).sum():,} of the {len(products):,} cars."
    )


def changes(found: mpec_demand.Counterfactual) -> list[list[str]]:
    """A column for each convexity. With characteristics held, their means still move as buyers switch."""
    assert found.converged, found.warnings
    data = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    columns = []
    for total in [found.totals] if found.sensitivity is None else [row for _, row in found.sensitivity.iterrows()]:
        total = total.to_dict()
        for name in ("mpg", "hpwt") if "mean[mpg]" not in total else ():
            values = data.loc[data["market_ids"] == 1990, name]
            for end in ("", "_before"):
                total[f"mean[{name}]{end}"] = np.average(values, weights=found.products[f"share{end}"])
        sizes = [factor * (total.get(key, 0) - total.get(f"{key}_before", 0)) for key, factor in FIGURES.values()]
        columns.append(
            [f"{size:+.2f}" if size else "" for size in sizes]
            if total.get("converged", True)
            else ["none"] * len(sizes)
        )
    return columns


def main() -> None:
    parser = arguments(__doc__, "chosen_cars")
    parser.add_argument("--japan", type=Path, metavar="DIR", help="the Japanese cars' data; see models/japan_cars.toml")
    options = parser.parse_args()
    workers = {"solver.workers": options.workers} if options.workers else {}
    cars = estimated(options.out / "cars", "chosen_cars.toml", workers)
    publish(PAGE, "cars", findings(cars), options.write)
    page = (ROOT / "docs" / PAGE).read_text(encoding="utf-8")
    for name, text in re.findall(r"`(\w+)\.toml`[^\n]*\n\n```toml\n(.*?)```", page, re.DOTALL):
        scenario = tomllib.loads(text)
        held = {key: value for key, value in scenario.items() if key not in ("rechoose", "convexity")}
        columns = [column for each in (held, scenario) for column in changes(cars.counterfactual(each))]
        header = ["change", "held", *(f"chosen again, convexity {value}" for value in scenario["convexity"])]
        publish(PAGE, name, markdown(header, [list(row) for row in zip(FIGURES, *columns, strict=True)]), options.write)
    if options.japan:
        data = {"data.products": str(options.japan / "products.csv")}
        publish(
            PAGE,
            "japan",
            findings(estimated(options.out / "japan", "chosen_japan_cars.toml", workers | data)),
            options.write,
        )


if __name__ == "__main__":
    main()
