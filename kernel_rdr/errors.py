"""What the library raises, and the wording that its errors and warnings share."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import NamedTuple, Self


class InputError(ValueError):
    """The data or the settings cannot give an answer. The message names the cause and remedy."""


class Argument(NamedTuple):
    """An argument that a message names, any value for it, and its `text` for a user of Python."""

    name: str
    value: object
    text: str

    def __str__(self) -> str:
        return self.text


class Message(str):
    """Text that knows which arguments it names, so that the command line can show them as flags.

    Join a message to other text with `+`. An f-string would keep only the wording for Python.
    """

    parts: tuple[str | Argument, ...]

    def __new__(cls, *pieces: object) -> Self:
        message = super().__new__(cls, "".join(map(str, pieces)))
        each = (one.parts if isinstance(one, Message) else [one] for one in pieces)
        message.parts = tuple(p if isinstance(p, Argument) else str(p) for own in each for p in own)
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def spelt(self, spell: Callable[[Argument], str]) -> str:
        """Return the text with each argument written by `spell`."""
        return "".join(spell(part) if isinstance(part, Argument) else part for part in self.parts)


def argument(name: str, value: object = None, text: str = "") -> Message:
    """Name an argument in a message. It reads `name=value` or `name=`, unless given a `text`."""
    return Message(Argument(name, value, text or f"{name}={'' if value is None else repr(value)}"))


def message_of(error: BaseException) -> Message:
    """Return the text of an error or a warning, with any arguments that it names."""
    own = error.args and isinstance(error.args[0], Message)
    return Message(error.args[0] if own else error)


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


def figure(value: float, digits: int = 4) -> str:
    """A number to so many digits, but a large one in full: `10,660`, and never `1.066e+04`."""
    text = f"{value:z.{digits}g}"
    return f"{value:,.0f}" if "e+" in text and abs(value) < 1e15 else text
