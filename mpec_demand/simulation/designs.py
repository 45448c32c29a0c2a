"""`simulate`, and the list of designs."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError, suggestion
from ..kernels.markets import single_threaded
from ..model.schema import Section, checked
from . import characteristics, dube_fox_su, gandhi_houde, sandor
from .design import Simulation

DESIGNS: dict[str, Any] = {
    "dube-fox-su": dube_fox_su,
    "characteristics": characteristics,
    "sandor": sandor,
    "gandhi-houde": gandhi_houde,
}
"""Each is a module with `Settings` and `simulate(settings, seed)`."""
DEFAULT = "dube-fox-su"


def design_settings(design: str, settings: Mapping[str, Any]) -> Section:
    if design not in DESIGNS:
        raise InputError(f"There is no design '{design}'. {suggestion(design, DESIGNS)}")
    return checked(DESIGNS[design].Settings, settings, design)


def simulate(design: str = DEFAULT, *, seed: int = 0, **settings: Any) -> Simulation:
    """A synthetic data set and its model. docs/batches.md lists the designs and their settings."""
    chosen = design_settings(design, settings)
    if seed < 0:
        raise InputError(f"A seed is a whole number from 0 up, not {seed}.")
    with single_threaded():
        return DESIGNS[design].simulate(chosen, seed)
