"""The characteristics that firms choose, and how each term moves when one does."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError, listing, suggestion
from ..inputs.expression import XI, ZERO, Column, call, differentiate
from ..inputs.schema import Specification
from ..inputs.table import Table
from .design import Term
from .parameters import Entry, locate


@dataclass(frozen=True)
class Characteristic:
    name: str
    """As the model spells it."""
    column: str
    followers: tuple[str, ...] = ()
    """The columns that move in proportion."""
    taste: Term | None = None
    """For ξ, a random term whose coefficient also multiplies a change in ξ."""

    def derivative(self, term: Term, random: bool = False) -> Term:
        """The term's total derivative."""
        slope = term.expression if random and term == self.taste else differentiate(term.expression, self.column)
        for follower in self.followers:
            ratio = call("/", Column(follower), Column(self.column))
            slope = call("+", slope, call("*", differentiate(term.expression, follower), ratio))
        return Term(f"the derivative of {term.label} in {self.name}", slope)

    def affects(self, term: Term, random: bool = False) -> bool:
        return self.derivative(term, random).expression != ZERO


def read_choices(
    spec: Specification, table: Table, price: str | None, linear: list[Term], random: list[Term], costs: list[Term]
) -> list[Characteristic]:
    if (settings := spec.characteristics) is None:
        return []
    columns = [
        XI if name == XI else table.require(name, "which characteristics.chosen names") for name in settings.chosen
    ]
    if len(set(columns)) < len(columns) or price in columns:
        raise InputError(
            "characteristics.chosen lists each characteristic once, and not price, which is always chosen."
        )
    leaders = {}
    for follower, leader in settings.proportional.items():
        follower = table.require(follower, "which characteristics.proportional names")
        leaders[follower] = table.find(leader)
        if leader == XI or leaders[follower] not in columns or follower in columns:
            raise InputError(
                f'characteristics.proportional: write {{ follower = "leader" }}, where only the leader is a chosen '
                f"column, not {follower} = '{leader}'. {suggestion(leader, set(columns) - {XI})}"
            )
    taste = None
    if settings.xi_taste is not None:
        if XI not in columns:
            raise InputError("characteristics.xi_taste applies only when xi is chosen. Add xi, or remove the key.")
        taste = random[locate(settings.xi_taste, random, table, "characteristics.xi_taste")]
    choices = [
        Characteristic(name, column, tuple(f for f in leaders if leaders[f] == column), taste if column == XI else None)
        for name, column in zip(settings.chosen, columns, strict=True)
    ]
    for choice in choices:
        if choice.column != XI and not any(map(choice.affects, linear + random)):
            raise InputError(
                f"Firms choose '{choice.name}', but utility does not vary with it. Add it to demand.linear."
            )
        if not (any(map(choice.affects, costs)) or choice.name in settings.fixed_costs):
            raise InputError(
                f"Firms choose '{choice.name}', but it costs nothing, so they would not stop at any level. Add it to "
                "supply.costs or characteristics.fixed_costs, or name a cost column that moves with it under "
                "characteristics.proportional."
            )
    return choices


def rescaling(
    spec: Specification,
    choices: Sequence[Characteristic],
    entries: Sequence[Entry],
    terms: Sequence[Term],
    price: str | None,
) -> dict[str, list[tuple[int, int]]]:
    """The paper's factor α / σ_k for each condition. `terms` has the term of each β, σ and π, in their order."""
    if spec.characteristics is None or not spec.characteristics.rescale:
        return {}
    names = [entry.name for entry in entries]
    alphas = [at for at, name in enumerate(names) if name == "alpha" or (at < len(terms) and terms[at].uses([price]))]
    if len(alphas) != 1:
        raise InputError(
            f"characteristics.rescale multiplies by the one price coefficient, but the model has {len(alphas)}: "
            f"{listing(names[at] for at in alphas)}. Bound them instead."
        )
    found = {}
    for choice in choices:
        own = [at for at, t in enumerate(terms) if names[at] == f"sigma[{t.label}]" and choice.affects(t, random=True)]
        found[choice.name] = [(alphas[0], 1), *((at, -1) for at in own[:1] if entries[at].setting.fixed != 0)]
    return found
