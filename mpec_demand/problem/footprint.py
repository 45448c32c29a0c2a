"""The memory that a problem's columns take, known from their counts before any is built."""

from ..memory import require_memory
from .agents import Agents
from .problem import Terms

OVERHEAD = 20 * 2**20
"""What any estimate takes, in the libraries' buffers and in the solver."""


def data_bytes(rows: int, terms: Terms, moments: int, agents: Agents) -> float:
    """At the peak, with the copies that batches, weights and standard errors make."""
    columns = len(terms.linear) + len(terms.random) + len(terms.costs)
    by_row = 3 * columns * (1 + len(terms.columns["cost_derivatives"]) / max(1, len(terms.costs))) + 6 * moments
    return OVERHEAD + 8.0 * (rows * by_row + 12 * moments**2 + 4 * len(agents.weights) * len(agents.table.names))


def check_columns(rows: int, terms: Terms, agents: Agents, for_estimation: bool) -> None:
    """Each linear term is about one moment."""
    count = len(terms.linear) + len(terms.costs)
    require_memory(
        data_bytes(rows, terms, count * for_estimation, agents),
        f"A model with {count:,} linear terms, {rows:,} rows and {len(agents.weights):,} agents",
        "List fixed effects under absorb in place of C(...), use fewer agents, or ask for more memory.",
    )
