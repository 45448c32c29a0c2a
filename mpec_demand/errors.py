"""The error that bad input raises, and phrases that its messages share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The model or the data cannot be used. The message names the cause and a remedy."""


class ConvergenceWarning(UserWarning):
    """An estimate was returned that is not a verified minimum."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(noun: str, items: Iterable[object]) -> str:
    """For example "market 1971" or "markets 1971, 1972"."""
    names = list(items)
    return f"{noun}{'' if len(names) == 1 else 's'} {listing(names)}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name or, if none is near, the choices."""
    by_folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"The choices are: {listing(by_folded.values(), 20)}." if by_folded else "There are none to choose from."
