"""A column of cells as numbers, booleans or labels."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import count, listing
from kernel_rdr.files import numerals
from kernel_rdr.files.spelling import Request, folded, trimmed
from kernel_rdr.tables.columns import has_strays

_DASHES = {"-", "--", "\u2013", "\u2014"}
#: Missing in any column.
_GAPS = {"", ".", "?", "na", "n/a", "n.a", "nan", "null", "<na>", "\\n", *_DASHES}
_CODED_GAPS = re.compile(r"#(n/a|na|div/0!|value!|ref!|num!|null!|name\?)|\.[a-z_]")
#: Missing among numbers, but a level among labels.
_NUMBER_GAPS = re.compile(r"none|nil|missing|unknown|n\.d|nd|-nan|\.+")


@dataclass(frozen=True)
class Cells:
    """One column. `place` names a row in a message, and the file shows the decimal `marks`."""

    name: Any
    values: Sequence[Any] | pd.Series
    request: Request
    place: Callable[[int], str]
    marks: Set[str] = frozenset()

    def parsed(self) -> pd.Series:
        """As numbers, booleans or dates if all cells are such, and otherwise as labels."""
        for at, cell in enumerate(self._distinct):
            if isinstance(cell, str) and "\ufffd" in cell:
                self.request.doubt(
                    f"{self._where(at)} has a byte that is not valid in the file's encoding. "
                    "Retype it, or name the right encoding with encoding=."
                )
        column = self._judged()
        if column.dtype.kind in "if":
            self._note_losses(column)
        return column

    def _judged(self) -> pd.Series:
        present = {at: cell for at, cell in enumerate(self._distinct) if not self._is_gap(cell)}
        kept = {at: cell for at, cell in present.items() if not _is_number_gap(cell)}
        if kept and all(isinstance(cell, datetime.date) for cell in kept.values()):
            return pd.to_datetime(self._spread(kept))
        if kept and all(folded(cell) in ("true", "false") for cell in kept.values()):
            flags = self._spread({at: folded(cell) == "true" for at, cell in kept.items()})
            return flags.astype("boolean" if flags.hasnans else bool)
        numbers = self._numbers(kept) if kept or not present else None
        return self.labels() if numbers is None else numbers

    def labels(self) -> pd.Series:
        """Spellings that fold alike become the commonest of them."""
        uses = np.bincount(self._codes[self._codes >= 0], minlength=len(self._distinct))
        texts = {at: trimmed(c) for at, c in enumerate(self._distinct) if not self._is_gap(c)}
        texts |= self._doubtful_gaps(texts)
        groups: dict[str, Counter[str]] = {}
        for at, text in texts.items():
            groups.setdefault(folded(text), Counter())[text] += uses[at]
        if len(groups) == 1:  # Then the case is all that it says, as in the genotypes AA, Aa, aa.
            return self._spread(texts)
        if merged := [spellings for spellings in groups.values() if len(spellings) > 1]:
            self._note_merged(merged[0], len(merged) > 1)
        usual = {key: spellings.most_common(1)[0][0] for key, spellings in groups.items()}
        return self._spread({at: usual[folded(text)] for at, text in texts.items()})

    def verbatim(self) -> pd.Series:
        texts = {at: text for at, cell in enumerate(self._distinct) if (text := trimmed(cell))}
        return self._spread(texts).astype("category")

    def _doubtful_gaps(self, texts: dict[int, str]) -> dict[int, str]:
        """`-` is a level beside `+`. A word such as `null` stays missing, but is noted."""
        others = {
            at: trimmed(cell)
            for at, cell in enumerate(self._distinct)
            if at not in texts and folded(cell) not in self._declared_gaps
        }
        levels = {
            at: text
            for at, text in others.items()
            if text in _DASHES and "+" in "".join(texts.values())
        }
        usual = (
            {"NA"} if not all(re.fullmatch("[A-Z]{2}", text) for text in texts.values()) else set()
        )
        words = [
            w
            for at, w in others.items()
            if at not in levels and w not in usual and w[:1] not in ".#?"
        ]
        if words and texts:
            self.request.notes.append(
                f"in column {self.name!r}, {listing(words)} is read as missing. If it is a level "
                "like the others, list the column in verbatim=."
            )
        return levels

    def _note_losses(self, numbers: pd.Series) -> None:
        """What the cells told apart, and the numbers do not."""
        cells = pd.Series(self._codes)
        unread = [self._distinct[at] for at in cells[numbers.isna() & (cells >= 0)].unique()]
        zeros = [cell for cell in unread if folded(cell) in {"none", "nil"} - self._declared_gaps]
        if zeros and numbers.min() > 0:
            self.request.notes.append(
                f"in column {self.name!r}, {listing(zeros)} is read as missing. If it means zero, "
                "replace it, or list the column in verbatim=."
            )
        if self.name in self.request.categorical:
            spellings = cells.groupby(numbers).unique()
            for codes in spellings[spellings.map(len) > 1]:
                if len(same := {trimmed(self._distinct[at]) for at in codes}) > 1:
                    self._note_merged(sorted(same))
                    break

    def _note_merged(self, spellings: Iterable[str], more: bool = False) -> None:
        self.request.notes.append(
            f"in column {self.name!r}, {listing(spellings, 4)} are read as one level"
            f"{', and others likewise' if more else ''}. To keep them apart, list the column in "
            "verbatim=."
        )

    @cached_property
    def _factors(self) -> tuple[Any, Any]:
        return pd.factorize(
            pd.Series(self.values, dtype=None if hasattr(self.values, "dtype") else object)
        )

    @property
    def _codes(self) -> Any:
        return self._factors[0]

    @cached_property
    def _distinct(self) -> list[Any]:
        return list(self._factors[1])

    @cached_property
    def _declared_gaps(self) -> set[str]:
        return set(map(folded, self.request.gaps(self.name)))

    def _is_gap(self, cell: Any) -> bool:
        if not self._declared_gaps and not _is_word(cell):
            return False
        key = folded(cell)
        if key in self._declared_gaps:
            self.request.matched.add((self.name, key))
        return key in _GAPS or key in self._declared_gaps or bool(_CODED_GAPS.fullmatch(key))

    def _spread(self, by_code: dict[int, Any], dtype: Any = None) -> pd.Series:
        """From a value for some distinct cells to one for each row. The rest are missing."""
        lookup = pd.Series(list(map(by_code.get, range(len(self._distinct) + 1))), dtype=object)
        lookup = lookup.infer_objects() if dtype is None else lookup.astype(dtype)
        return pd.Series(lookup.array.take(self._codes))

    def _numbers(self, cells: dict[int, Any]) -> pd.Series | None:
        texts = {at: cell for at, cell in cells.items() if not isinstance(cell, int | float)}
        signs: list[str] = []
        if any(map(_is_word, texts.values())):
            signs = numerals.currencies(map(str, texts.values()))
            # Among whole numbers, `50-` is the start of a range and `(1)` a label.
            written = [trimmed(cell) for cell in cells.values()]
            ranges = any(x.endswith("-") for x in written) or all(x.endswith(")") for x in written)
            if ranges and not signs and not re.search("[.,]", "".join(written)):
                return None
            texts = {at: numerals.bare(trimmed(cell)) for at, cell in texts.items()}
        words = [at for at, text in texts.items() if _is_word(text) and not numerals.marks(text)]
        if words:
            rows = np.flatnonzero(np.isin(self._codes, words))
            stray = has_strays(len(cells) - len(words), len(words), len(rows), len(self._codes))
            if stray and self.name not in self.request.categorical:
                self.request.doubt(
                    f"column {self.name!r} holds numbers, except for "
                    f"{listing((cells[at] for at in words), 3)} in {count(len(rows), 'row')}, "
                    f"first in {self.place(int(rows[0]))}. Correct that, list it in na_values= if "
                    "it means missing, or list the column in categorical= if these are labels."
                )
            return None
        if len(signs) > 1:
            self.request.doubt(
                f"column {self.name!r} mixes the currencies {listing(signs)}. Convert it to one."
            )
            return None
        mark = self._decimal_mark(texts)
        if mark is None:
            return None
        if mark != "." or any(map(_is_word, texts.values())):
            texts = {at: numerals.plain(text, mark) for at, text in texts.items()}
        if texts and len(texts) == len(cells) and all(map(_is_whole, texts.values())):
            whole = {at: int(text) for at, text in texts.items()}
            if max(map(abs, whole.values())) >= 2**53:  # Identifiers, which floats would merge.
                return None
        return pd.Series(narrowed(self._spread(cells | texts, np.float64).to_numpy()))

    def _decimal_mark(self, texts: dict[int, str]) -> str | None:
        """The one that is given, or that the column shows, or else that the whole file does."""
        marked = {at: text for at, text in texts.items() if "." in text or "," in text}
        given = self.request.decimal
        allowed, unclear = set(given or ".,"), None
        for at, text in marked.items():
            if allowed == {"."} and not _is_word(text):
                continue
            possible = numerals.marks(text)
            if not allowed & possible:
                cause = f"decimal={given!r}" if given else "the decimal mark of its other numbers"
                return self._refuse(at, f"which does not go with {cause}. Use one mark throughout")
            allowed, unclear = allowed & possible, at if unclear is None else unclear
        if allowed == {","} and not given and "." in self.marks and self.request.separator != ";":
            return None  # Such as `1,2` for two answers, in a file whose decimal mark is a point.
        if len(allowed) == 1 or unclear is None:
            return max(allowed)
        mark = min(self.marks) if len(self.marks) == 1 else None
        commas = any("," in text for text in marked.values())
        if mark is None and not commas and self.request.separator != ";":
            mark = "."
        if mark is None or (mark == "." and not commas and numerals.looks_grouped(texts.values())):
            return self._refuse(
                unclear,
                "which may have a decimal or a thousands mark. Pass decimal='.' or decimal=','",
            )
        return mark

    def _where(self, code: int) -> str:
        return self.place(int(np.argmax(self._codes == code)))

    def _refuse(self, code: int, reason: str) -> Any:
        self.request.doubt(
            f"column {self.name!r} has {self._distinct[code]!r} in {self._where(code)}, {reason}."
        )


def _is_word(cell: Any) -> bool:
    """Anything but a number as Python writes it."""
    if isinstance(cell, str):
        return numerals.PLAIN.fullmatch(cell) is None
    return not isinstance(cell, int | float)


def _is_number_gap(cell: Any) -> bool:
    return _is_word(cell) and bool(_NUMBER_GAPS.fullmatch(folded(cell)))


def _is_whole(text: str) -> bool:
    return text.lstrip("+-").isdigit()


def narrowed(numbers: Array) -> Array:
    """As integers, if they all are whole."""
    whole = (
        numbers.dtype.kind == "f" and numbers[0].is_integer() and (numbers.round() == numbers).all()
    )
    return numbers.astype(np.int64) if whole and np.abs(numbers).max() < 2**53 else numbers
