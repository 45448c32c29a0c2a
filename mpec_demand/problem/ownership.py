"""Conduct: which products are priced together, and with what regard for the others."""

import numpy as np

from ..data.table import Groups
from ..errors import InputError
from ..model.schema import Conduct, ProfitWeights
from .problem import Ownership


def build_ownership(
    firms: Groups | None, markets: Groups, conduct: Conduct, weights: ProfitWeights
) -> Ownership | None:
    """None if conduct follows the firms and they are not known."""
    if conduct != "firms":
        if weights:
            raise InputError(f'profit_weights applies to conduct = "firms", not "{conduct}". Remove one of them.')
        codes = np.zeros(len(markets.codes), dtype=int)
        for rows in markets.members if conduct == "single" else ():
            codes[rows] = np.arange(len(rows))
        return Ownership(Groups(codes, [str(code + 1) for code in range(codes.max() + 1)]))
    if firms is None:
        return None
    if not isinstance(weights, tuple):
        return Ownership(firms, weights)
    pairs = tuple(
        (firm_code(firms, a, "profit_weights"), firm_code(firms, b, "profit_weights"), w) for a, b, w in weights
    )
    if any(a == b for a, b, _ in pairs):
        raise InputError("profit_weights: a firm's weight on its own profit is always 1. Name two different firms.")
    return Ownership(firms, pairs=pairs)


def firm_code(firms: Groups, label: object, where: str) -> int:
    return firms.position[firms.require(label, "firm", where)]
