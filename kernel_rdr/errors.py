"""What the library raises and warns, and the wording that its messages share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the settings cannot give an answer. The message names the cause and remedy."""


class EstimationWarning(UserWarning):
    """An answer was computed, but there is a reason to doubt it."""


@dataclass(frozen=True)
class Doubt:
    """The text of an `EstimationWarning`, and the estimands it concerns (`None` for all).

    If it is `inherited`, it also concerns any formula, such as a ratio, that uses one of them.
    """

    message: str
    estimands: tuple[str, ...] | None = None
    inherited: bool = True

    def extended(self, derived: Mapping[str, Sequence[str]]) -> "Doubt":
        """It also concerns the estimands that are `derived` from each of its own."""
        own = self.estimands
        return replace(
            self, estimands=own and tuple(n for e in own for n in (e, *derived.get(e, ())))
        )


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values, and count the rest."""
    quoted = [repr(value) for value in values]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    spellings = {str(value).strip().casefold(): value for value in known}
    near = get_close_matches(str(name).strip().casefold(), spellings, n=1)
    if near:
        return f"Did you mean {spellings[near[0]]!r}?"
    return f"Choose from {listing(spellings.values(), most=12)}."


def count(number: int, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Control characters in a name are shown, not obeyed."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
