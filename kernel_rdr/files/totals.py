"""Rows that sum up a table or comment on it, told from data that merely use the same words."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.errors import InputError, count
from kernel_rdr.files.numerals import NUMERAL
from kernel_rdr.files.spelling import Request, folded, trimmed

Row = tuple[int, Sequence[Any]]

_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|mean|average|avg|median)\b")
#: These count only below another summary, since `SD` is also a state and `Max` a name.
_FURTHER = re.compile(r"(n|count|min(imum)?|max(imum)?|st(d|andard)?\.? ?dev(iation)?|sd|std)\b")
_ROUNDING = 1e-3
_FEWEST_ROWS = 5
_TOTALS_TRIED = 20


class Totals:
    """Judges one table's rows. `unit` is what a message calls one: a line or a row.

    `usual` is the number of cells that a row of data fills. A row with fewer is *bare*.
    """

    def __init__(self, request: Request, unit: str, usual: float) -> None:
        self._request, self._unit, self._usual = request, unit, usual
        self._worded: dict[str, list[tuple[int, bool]]] = {}

    def without_foot(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Totals and notes below the table are left out. A total within it is refused."""
        held: list[Row] = []
        for row in rows:
            if self._is_doubtful(*row, after=bool(held)):
                held.append(row)
                continue
            yield from held
            held.clear()
            yield row
        levels = set(filter(self._is_level, self._worded))
        yield from (row for row in held if _label(row[1]) in levels)
        foot = [row for row in held if _label(row[1]) not in levels]
        for label in {"total", "subtotal"} - levels:
            if amid := {line for line, _ in self._worded.get(label, ())} - dict(foot).keys():
                raise self._amid(min(amid))
        if foot:
            line, cells = foot[0]
            self._request.notes.append(
                f"{count(len(foot), self._unit)} at the end, from {self._unit} {line} "
                f"({trimmed(_first(cells))[:40]!r}), left out as totals or notes."
            )

    def without_sums(self, frame: pd.DataFrame, lines: Sequence[int]) -> pd.DataFrame:
        """What words leave open, arithmetic settles. `lines` numbers the rows of `frame`."""
        numbers = frame.select_dtypes("number")
        ends = np.flatnonzero(np.isin(lines, [line for line, _ in self._worded.get("total", ())]))
        ends = ends[:_TOTALS_TRIED]
        blocks = pairwise([-1, *ends])
        sums = [end for start, end in blocks if _adds_up(numbers.iloc[start + 1 : end + 1], 1)]
        if 2 * len(sums) > len(ends):
            raise self._amid(lines[sums[0]])
        if len(frame) < _FEWEST_ROWS or not _adds_up(numbers, 2):
            return frame
        self._request.notes.append(
            f"{self._unit} {lines[-1]} is the sum of those above it, and is left out as a total."
        )
        return frame.iloc[:-1]

    def _is_doubtful(self, line: int, cells: Sequence[Any], after: bool) -> bool:
        first = _first(cells)
        if not isinstance(first, str) or NUMERAL.fullmatch(first):
            return False
        label, filled = _label(cells), sum(bool(str(cell).strip()) for cell in cells)
        found = _SUMMARY.match(label) or (_FURTHER.match(label) if after else None)
        bare = filled < self._usual
        if found and (bare or found[0] == label):
            self._worded.setdefault(label, []).append((line, bare))
            return True
        return bare and filled == 1

    def _is_level(self, label: str) -> bool:
        """`Average` can be a rating, and `total` a kind of surgery. Such a word recurs."""
        bare = [is_bare for _, is_bare in self._worded[label]]
        return len(bare) > 1 and not all(bare) and not label.startswith(("sub", "grand"))

    def _amid(self, line: int) -> InputError:
        return InputError(
            f"{self._unit} {line} is a total, amid the data. Delete such rows, or respell the "
            "word if it is a level."
        )


def _first(cells: Sequence[Any]) -> Any:
    return next(cell for cell in cells if str(cell).strip())


def _label(cells: Sequence[Any]) -> str:
    return folded(_first(cells)).rstrip(":")


def _adds_up(numbers: pd.DataFrame, fewest: int) -> bool:
    """Whether the last row is the sum of the others in most columns, and in `fewest` at least."""
    above, last = numbers.iloc[:-1], numbers.iloc[-1].dropna()
    last = last[last != 0]
    with np.errstate(invalid="ignore"):
        matches = np.isclose(last.astype(float), above[last.index].sum(), _ROUNDING, 0).sum()
    return bool(matches >= fewest and 2 * matches >= len(last))
