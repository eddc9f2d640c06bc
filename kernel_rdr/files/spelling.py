"""When two pieces of text mean the same, and how a file's doubts are voiced."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from kernel_rdr.errors import InputError, listing, suggestion

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


@dataclass
class Request:
    """The arguments of `read_table`, and the notes that reading has left for the caller."""

    columns: Sequence[Any] | None
    categorical: Sequence[Any]
    verbatim: Sequence[Any]
    na_values: Sequence[Any] | Mapping[Any, Sequence[Any]]
    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    skip_rows: set[int]
    notes: list[str] = field(default_factory=list)
    #: Columns, and those of their codes for missing that occur.
    matched: set[tuple[Any, str]] = field(default_factory=set)

    def gaps(self, column: Any) -> Sequence[Any]:
        """What the caller says is missing in this column."""
        given = self.na_values
        return (
            [*given.get(None, ()), *given.get(column, ())] if isinstance(given, Mapping) else given
        )

    def matches(self, cells: Sequence[Any]) -> int:
        """How many of the wanted names are among these cells."""
        return len(set(map(folded, self.columns)) & set(map(folded, cells))) if self.columns else 0

    def chosen(self, names: Sequence[Any]) -> dict[Any, int]:
        """The columns to read: the name that each will have, and its position among `names`."""
        names = [trimmed(name) for name in names]
        if self.columns is not None:
            found: dict[Any, int] = {}
            spellings: dict[int, Any] = {}
            for name, at in positions_of(self.columns, names):
                if found.setdefault(name, at) == at and spellings.setdefault(at, name) != name:
                    raise InputError(f"{name!r} names a column a second time. Spell it one way.")
            return found
        if twice := sorted(name for name, uses in Counter(names).items() if name and uses > 1):
            raise InputError(
                f"several columns are named {listing(twice)}. Rename them, or ask for others "
                "with columns=."
            )
        return {name: position for position, name in enumerate(names) if name}

    def doubt(self, message: str) -> None:
        """A column that cannot be read stops only a caller who asked for it."""
        if self.columns is not None:
            raise InputError(message)
        self.notes.append(f"{message} It is left as text.")


def trimmed(cell: Any) -> str:
    """A cell as text, without outer spaces and with its accents composed."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).strip()


def folded(cell: Any) -> str:
    """The same for texts that differ in case, spacing, width or a final full stop."""
    text = " ".join(unicodedata.normalize("NFKC", trimmed(cell)).casefold().split())
    return text.removesuffix(".") if text[-2:-1].isalpha() else text


def positions_of(wanted: Sequence[Any], names: Sequence[str]) -> Iterator[tuple[Any, int]]:
    """A name that no column has may be a pattern, as `x*` is, or several names."""
    exact, keys = {name: at for at, name in enumerate(names)}, list(map(folded, names))
    asked, known, unique = set(map(folded, wanted)), set(keys), len(exact) == len(names)
    for name in wanted:
        parts = [] if folded(name) in known else re.split(r"[,\s]+", folded(name))
        hits = [[at for at, key in enumerate(keys) if key and fnmatchcase(key, p)] for p in parts]
        if hits and all(hits):
            yield from ((names[at], at) for some in hits for at in some if keys[at] not in asked)
        else:
            yield name, exact[name] if unique and name in exact else position_of(name, names)


def position_of(name: Any, names: Sequence[Any], kind: str = "column") -> int:
    """Where a name is: as it is spelt, or else as it folds."""
    for spelling in (trimmed, folded):
        found = [at for at, other in enumerate(names) if spelling(other) == spelling(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"several {kind}s are named {name!r}. Rename all but one.")
    raise InputError(f"there is no {kind} {name!r}. {suggestion(name, filter(None, names))}")
