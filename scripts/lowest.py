"""Install the package with each dependency at the lowest version that pyproject.toml allows, and use it there.

python3 scripts/lowest.py                      estimate, save and load Nevo
python3 scripts/lowest.py tests/results -x     and then run pytest with these arguments

Run it with Python 3.11, the lowest declared: old versions have no wheels for later ones. The environment is temporary.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from bootstrap import install_packages

ROOT = Path(__file__).resolve().parent.parent
EXTRAS = ("examples", "pyomo", "dask")
"""cyipopt is left out, because it builds against the user's own IPOPT."""
FOR_TESTS = ("cyipopt-wheels>=1.7.0.dev0", "hatchling", "hypothesis", "polars", "pyrvtest", "pytest", "xlwt")
NEVO = """
import sys, matplotlib.figure, mpec_demand
result = mpec_demand.estimate(sys.argv[1])
result.save("nevo")
loaded = mpec_demand.load("nevo")
assert loaded.converged and loaded.params.equals(result.params) and (loaded.products["own_elasticity"] < 0).all()
print(loaded.summary())
"""


def pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = project["dependencies"] + [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    return [requirement.replace(">=", "==") for requirement in declared]


def main(arguments: list[str]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "venv"), with_pip=True, symlinks=os.name != "nt")
        python = Path(folder, "venv", "Scripts/python.exe" if os.name == "nt" else "bin/python")
        print("Installing", *pins(), flush=True)
        if status := install_packages(python, [str(ROOT), *pins(), *(FOR_TESTS if arguments else ())], folder):
            return status
        steps = [
            (["-I", "-c", NEVO, ROOT / "models/nevo.toml"], folder),
            *([(["-m", "pytest", "-q", *arguments], ROOT)] if arguments else []),
        ]
        for step, place in steps:
            if status := subprocess.call([python, *step], cwd=place):
                return status
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
