import ast
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import mpec_demand

ROOT = Path(__file__).parent.parent


def test_the_wheel_estimates_outside_the_checkout_without_importing_pyblp(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    script = (
        "import sys, mpec_demand as m; r = m.estimate(sys.argv[1]);"
        "print(m.__file__, r.converged, 'pyblp' in sys.modules, sep='|')"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, ROOT / "models/nevo.toml"], cwd=tmp_path, text=True
    )
    assert printed.strip().split("|") == [str(tmp_path / "mpec_demand/__init__.py"), "True", "False"]


def test_released_names_stay():
    released = {"ConvergenceWarning", "InputError", "Model", "Result", "estimate", "evaluate", "load"}
    released |= {"Comparison", "Counterfactual", "Simulation", "batch", "compare", "simulate", "table"}
    released |= {"build_instruments", "linear_iv", "solve_pyomo", "to_casadi", "to_pyomo"}
    assert released <= set(mpec_demand.__all__) <= set(dir(mpec_demand))


def test_type_checkers_and_star_imports_see_every_name():
    tree, names = ast.parse(Path(mpec_demand.__file__).read_text(encoding="utf-8")), {}
    exec("from mpec_demand import *", names)
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
    declared = {alias.asname: f"mpec_demand.{node.module}" for node in imports for alias in node.names}
    assert declared == {name: each.__module__ for name, each in names.items() if name != "__builtins__"}
    assert pickle.loads(pickle.dumps(mpec_demand.estimate)) is mpec_demand.estimate
