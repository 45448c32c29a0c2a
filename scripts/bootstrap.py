"""Install mpec-demand into .venv, if need be, and run it. It needs only Python 3.11 or later.

python3 scripts/bootstrap.py solve models/nevo.toml --out results/nevo    any mpec-demand command
python3 scripts/bootstrap.py test [pytest's arguments]                    the linters, mypy, the manual and the tests
python3 scripts/bootstrap.py python scripts/benchmark.py                  Python, with everything installed
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install_packages(python: Path, wanted: list[str], folder: Path | str) -> int:
    """With uv, which is several times quicker than pip. Pip does it if uv fails, or if it has an index of its own."""
    pip = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--prefer-binary"]
    settings = subprocess.run([python, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    if ".index-url=" not in settings and ".no-index=" not in settings:
        steps = [*pip, "uv"], [python, "-m", "uv", "pip", "install", "--quiet", "--python", python, *wanted]
        if not any(subprocess.call(step, cwd=folder) for step in steps):
            return 0
    return subprocess.call([*pip, *wanted], cwd=folder)


def install(extra: str) -> None:
    """Install once for each state of pyproject.toml."""
    stamp = ENVIRONMENT / f"installed-{extra}"
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == state:
        return
    print(f"Installing mpec-demand[{extra}] in {ENVIRONMENT}", file=sys.stderr)
    if not any(ENVIRONMENT.glob("installed-*")) or not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if install_packages(PYTHON, ["--editable", f".[{extra}]"], ROOT):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(state)


def test(arguments: list[str]) -> int:
    """The other checks run while the tests start, so that no core waits."""
    checks = [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]]
    checks.append(["mkdocs", "build", "--strict", "-f", ".ci/mkdocs.yml"])
    commands = [[PYTHON.with_name("lint-imports"), "--no-cache"], *([PYTHON, "-m", *check] for check in checks)]
    pytest = [PYTHON, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal", *arguments]
    with subprocess.Popen(pytest, cwd=ROOT) as tests:
        statuses = [subprocess.call(command, cwd=ROOT) for command in commands]
    return max(map(abs, [*statuses, tests.returncode]))


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is run before anything has checked the version)
        sys.exit("mpec-demand needs Python 3.11 or later.")
    first = arguments[0] if arguments else ""
    # Modules are compiled as they are first used, which is quicker than compiling them all, and kept in .venv.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = str(ENVIRONMENT / "compiled")
    install("dev" if first in ("test", "python") else "examples")
    if first == "test":
        return test(arguments[1:])
    command = [str(PYTHON), *(arguments[1:] if first == "python" else ["-m", "mpec_demand", *arguments])]
    if os.name != "nt":
        os.execv(PYTHON, command)
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
