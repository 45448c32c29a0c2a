"""The instruments of one equation: its own exogenous terms, and the excluded ones that the model lists."""

from collections.abc import Collection, Sequence

from ..arrays import Array
from ..data.table import Table
from ..errors import InputError, counted, listing, suggestion
from ..model.expression import Column, columns_in
from ..model.schema import Specification
from .absorb import Absorber
from .design import Term, formula_terms, matrix, single_term
from .rank import orthonormal, refuse_collinear, vanished


def endogenous_columns(spec: Specification, table: Table, price: str | None, notes: list[str]) -> set[str]:
    """The columns that no instrument may use. Shares and quantities are always among them."""
    outcomes = {table.find(name) for name in (spec.columns.share, spec.columns.quantity) if name}
    listed = {price} if spec.demand.endogenous is None else set()
    for name in spec.demand.endogenous or ():
        listed |= columns_in(single_term(name, table, "demand.endogenous").expression)
    if price is not None and price not in listed:
        notes.append(f"demand.endogenous does not list '{price}', so price is treated as exogenous.")
    return {name for name in outcomes | listed if name is not None}


def listed_terms(entries: Sequence[str], table: Table, endogenous: Collection[str], where: str) -> list[Term]:
    """Each entry is a column, a pattern with * or ?, or a term such as "I(z ** 2)"."""
    terms: list[Term] = []
    for entry in entries:
        if (name := table.find(entry)) is not None:
            terms.append(Term(name, Column(name)))
        elif "(" in entry or ":" in entry:
            terms += formula_terms(f"0 + {entry}", table, where, absorbed=True)
        elif names := table.matching(entry):
            terms += [Term(name, Column(name)) for name in names]
        else:
            raise InputError(
                f"{where}: '{entry}' matches no column of {table.source}. {suggestion(entry, table.names)}"
            )
    if invalid := [term.label for term in terms if term.uses(endogenous)]:
        raise InputError(f"{where} includes {listing(invalid)}, which is endogenous. Remove it from the instruments.")
    return terms


def instrument_matrix(
    own: Sequence[Term], excluded: Sequence[Term], table: Table, absorb: Absorber, side: str
) -> Array:
    """An orthonormal basis for the instruments, net of absorbed effects. A column listed twice counts once."""
    terms = list({term.expression: term for term in (*own, *excluded)}.values())
    raw = matrix(terms, table)
    columns = absorb(raw)
    if absorb and (gone := [term.label for term, lost in zip(terms, vanished(raw, columns), strict=True) if lost]):
        raise InputError(
            f"The fixed effects in {side}.absorb leave no variation in the {counted('instrument', gone)}. "
            f"Remove {'it' if len(gone) == 1 else 'them'} from {side}.instruments."
        )
    if len(terms) > len(table):
        raise InputError(f"There are {len(terms)} {side} instruments and only {len(table)} rows. Use fewer.")
    refuse_collinear(columns, [term.label for term in terms], f"{side} instruments")
    return orthonormal(columns)
