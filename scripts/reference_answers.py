"""Check the three reference estimates against PyBLP, run here, in both forms.

    python scripts/reference_answers.py [--japan DIR]

DIR holds the Japanese cars' products.csv and agents.csv; see models/japan_cars.toml. It takes about ten minutes.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from cases import example, japan

import mpec_demand


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--japan", type=Path, metavar="DIR")
    folder = parser.parse_args().japan
    cases = [(example("nevo"), 1e-4), (example("blp"), 1e-3), *([(japan(folder), 1e-3)] if folder else [])]
    passed = True
    print(
        "| data | form | objective | largest relative gap: estimates | standard errors | seconds |\n" + "|---" * 6 + "|"
    )
    for case, tolerance in cases:
        peer = case.run_peer()
        reference = case.peer_parameters(peer)
        for form in ("condensed", "full"):
            result = mpec_demand.estimate(case.model.override({"solver.form": form}), case.products, case.agents)
            gaps = [
                np.abs(ours / theirs - 1).max()
                for ours, theirs in zip((result.params, result.std_errors), reference, strict=True)
            ]
            passed &= result.converged and max(gaps) < tolerance
            print(
                f"| {case.name} | {form} | {result.objective:.8g} (PyBLP {peer.objective.item():.8g}) | "
                f"{gaps[0]:.0e} | "
                f"{gaps[1]:.0e} | {result.seconds:.1f} |",
                flush=True,
            )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
