"""When the compiled kernels are used, and where they are kept.

Compiling takes up to a minute, once for each installation. Until then, work is done with NumPy unless it is so large,
or there has been so much of it, that compiling costs less. Small problems never load Numba.
"""

import atexit
import hashlib
import importlib
import os
import shutil
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType

from ..problem.problem import Problem

SOURCES = Path(__file__).with_name("compiled")
WORTH_LOADING, WORTH_COMPILING = 3e5, 2e7
"""In cells of a demand model, each of which takes NumPy a few microseconds in a whole estimation."""
PATIENCE = 40.0
"""The seconds that one process spends on NumPy's kernels before it compiles."""

_spent = [0.0]
_loading = threading.RLock()


def spend(problem: Problem, seconds: float) -> None:
    """Count time that the compiled kernels would have saved."""
    if _work(problem) >= WORTH_LOADING:
        _spent[0] += seconds


def is_worthwhile(problem: Problem, *more: str) -> bool:
    """`more` names modules that are needed besides those for estimation."""
    if (choice := problem.spec.solver.kernels) != "auto":
        return choice == "compiled"
    if (work := _work(problem)) < WORTH_LOADING:
        return False
    needed = [
        "logit",
        "shares",
        "share_solves",
        *more,
        *["pricing"] * problem.structure.supply,
        *["condition_gradient"] * bool(problem.choices),
    ]
    needed = needed if problem.nests is None else ["nests"]
    return work >= WORTH_COMPILING or _spent[0] > PATIENCE or all(map(_is_compiled, needed))


def _work(problem: Problem) -> float:
    if problem.nests is not None:
        return 4 * problem.cells
    return problem.cells * (1 + 2 * problem.structure.supply + 2 * bool(problem.micro) + 30 * bool(problem.choices))


def _is_compiled(name: str) -> bool:
    return f"{__package__}.compiled.{name}" in sys.modules or os.path.exists(folder() / f"{name}.done")


@cache
def folder() -> Path:
    """Numba notices only changes to a function's own file, so each state of all the sources has its own folder."""
    from platformdirs import user_cache_path

    state = [sys.version, metadata.version("numba"), *((p, p.stat().st_mtime, p.read_bytes()) for p in _sources())]
    root = Path(os.environ.get("MPEC_DEMAND_CACHE") or user_cache_path("mpec-demand"))
    return root / hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _sources() -> list[Path]:
    return sorted(SOURCES.glob("*.py"))


@cache
def _writable_folder() -> Path:
    """Or else a private one that lasts as long as this process."""
    with suppress(OSError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder()).close()
        return folder()
    found = tempfile.mkdtemp(prefix="mpec-demand-")
    atexit.register(shutil.rmtree, found, ignore_errors=True)
    return Path(found)


@cache
def compiled(name: str) -> ModuleType:
    """A module of `kernels.compiled`. Of workers that start together, one compiles it and the others wait."""
    import numba
    from filelock import FileLock

    with _loading, ExitStack() as held:
        place = _writable_folder()
        done = place / f"{name}.done"
        if not done.exists():
            with suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(place / "lock"))
        if not done.exists() and sys.stderr and sys.stderr.isatty():
            print(f"\rCompiling the {name.replace('_', ' ')} kernel. This is done only once.", file=sys.stderr)
        held.callback(setattr, numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
        numba.config.CACHE_DIR = str(place)
        module = importlib.import_module(f"{__package__}.compiled.{name}")
        with suppress(OSError):
            done.touch()
        return module
