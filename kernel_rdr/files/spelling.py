"""When two pieces of text mean the same, and which columns the caller means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from kernel_rdr.errors import InputError, listing, suggestion

#: Unicode keeps these characters for a program's own use. One goes before a cell that a workbook
#: stores as a number or a date, and the other replaces a byte that cannot be decoded.
STORED, DAMAGED = "\ufdd0", "\ufdd1"
_INVISIBLE = str.maketrans(DAMAGED, "\ufffd", "\u200b\u200e\u200f\u2060\ufeff" + STORED)


@dataclass
class Request:
    """The arguments of `read_table`, and the notes that reading has left for the caller."""

    columns: Sequence[Any] | None
    categorical: list[Any]
    verbatim: list[Any]
    na_values: Mapping[Any, Sequence[Any]]
    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    skip_rows: set[int]
    keep_totals: bool
    notes: list[str] = field(default_factory=list)
    #: Columns, and those of their codes for missing that occur.
    matched: set[tuple[Any, str]] = field(default_factory=set)

    def gaps(self, column: Any) -> Sequence[Any]:
        """What the caller says is missing in this column."""
        return [*self.na_values.get(None, ()), *self.na_values.get(column, ())]

    def matches(self, cells: Sequence[Any]) -> int:
        """How many of the wanted names are among these cells."""
        return len(set(map(folded, self.columns)) & set(map(folded, cells))) if self.columns else 0

    def chosen(self, names: Sequence[Any]) -> dict[Any, int]:
        """Each column to read, and its position among `names`. The options are respelt to match."""
        names = [trimmed(name) for name in names]
        if self.columns is None:
            found = {name: position for position, name in enumerate(names) if name}
            if twice := sorted(name for name, uses in Counter(names).items() if name and uses > 1):
                raise InputError(
                    f"several columns are named {listing(twice)}. Rename them, or ask for others "
                    "with columns=."
                )
        else:
            found = dict(positions_of(self.columns, names))
            if again := found.keys() - {at: name for name, at in found.items()}.values():
                raise InputError(
                    f"{listing(again)} names a column a second time. Spell it one way."
                )
        own = partial(as_among, list(found))
        self.categorical, self.verbatim = own(self.categorical), own(self.verbatim)
        self.na_values = {
            name: codes
            for key, codes in self.na_values.items()
            for name in ([None] if key is None else own([key]))
        }
        return found


def as_among(names: list[Any], listed: Iterable[Any]) -> list[Any]:
    """Those of `names` that are listed, by any spelling, pattern or range."""
    return [names[at] for _, at in positions_of(list(listed), names)]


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
    """A name that no column has may be a pattern, as `x*` is, a range, or several names."""
    keys, asked, uses = list(map(folded, names)), set(map(folded, wanted)), Counter(names)
    exact, known = {name: at for at, name in enumerate(names) if uses[name] == 1}, set(keys)
    for name in wanted:
        parts = [] if folded(name) in known else re.split(r"[,\s]+", folded(name))
        parts = [one for part in parts for one in counted(part)]
        hits = [[at for at, key in enumerate(keys) if key and fnmatchcase(key, p)] for p in parts]
        matched = [names[at] for some in hits for at in some if keys[at] not in asked]
        for one in matched if hits and all(hits) else [name]:
            yield one, exact[one] if one in exact else position_of(one, names)


def counted(pattern: str) -> list[str]:
    """`x1-x3` stands for x1, x2 and x3."""
    if not (found := re.fullmatch(r"(.*?\D)(\d{1,5})-\1(\d{1,5})", pattern)):
        return [pattern]
    stem, first, last = found.groups()
    return [f"{stem}{j:0{len(first)}}" for j in range(int(first), int(last) + 1)] or [pattern]


def position_of(name: Any, names: Sequence[Any], kind: str = "column") -> int:
    """Where a name is: as it is spelt, or else as it folds."""
    for spelling in (trimmed, folded):
        found = [at for at, other in enumerate(names) if spelling(other) == spelling(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"several {kind}s are named {name!r}. Rename all but one.")
    raise InputError(f"there is no {kind} {name!r}. {suggestion(name, filter(None, names))}")
