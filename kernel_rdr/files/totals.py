"""Rows that sum up a table. Words only suggest one, and its numbers have to show it."""

import re
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.files.numerals import narrowed
from kernel_rdr.files.strings import matching
from kernel_rdr.files.text import Sheet

_SUMS = "(?:grand |sub-?)?totals?|sum|summe|gesamt"
_FURTHER = (
    r"n(?![/.][ad])|count|min(?:imum)?|max(?:imum)?|st(?:d|andard)?\.? ?dev(?:iation)?|sd|std"
)
SUMMARY = re.compile(
    rf"(?i)^\W*(?:(?P<sum>{_SUMS})|(?P<mean>mean|average|avg)|(?P<median>median)|{_FURTHER})\b"
)
_FEWEST_ROWS, _TRIED = 5, 20


def without_totals(frame: pd.DataFrame, sheet: Sheet, notes: list[str]) -> pd.DataFrame:
    """The sheet has the frame's rows, with the columns that were not chosen too."""

    def rows_with(word: str) -> Array:
        return np.flatnonzero(matching(sheet.records, rf"(?i)^\W*({word})\b"))

    last = map(SUMMARY.match, reversed(sheet.records[-_TRIED:].to_pylist()))
    n, sums, words = len(frame), rows_with(_SUMS)[:_TRIED], list(takewhile(bool, last))[::-1]
    blocks = [(start + 1, end) for start, end in pairwise([-1, *sums]) if end - start > 2]
    added = [end for start, end in blocks if _sums_up(frame.iloc[start : end + 1], "sum", 1)]
    if 2 * len(added) > len(sums) and added[0] < n - len(words):
        raise InputError(
            f"{sheet.place(added[0])} is a total, amid the data. Delete such rows, list them in "
            "skip_rows=, or pass keep_totals=True if they are data."
        )
    tried = [(at, word, 1) for at, word in enumerate(words, n - len(words))]
    for at, word, fewest in [*tried, (n - 1, None, 2)]:
        kind = word.lastgroup if word else "sum" if n >= _FEWEST_ROWS else None
        if not kind or (word and rows_with(word[kind]).size > 1):  # A word that recurs is a level.
            continue
        if at > 1 and _sums_up(frame.iloc[: at + 1], kind, fewest):
            notes.append(
                f"{sheet.place(at)} is the sum of those above it, or their mean, and the rows from "
                "there are left out. To keep them, pass keep_totals=True."
            )
            return frame.iloc[:at].apply(lambda x: narrowed(x.values) if x.dtype == float else x)
    return frame


def _sums_up(frame: pd.DataFrame, kind: str, fewest: int) -> bool:
    """Whether the last row is this statistic of the others in most columns, and in `fewest`."""
    last = frame.iloc[:, :200].tail(1).select_dtypes("number").astype(float).iloc[0].dropna()
    last = last[last != 0]
    wanted = np.array([getattr(frame[name].iloc[:-1], kind)() for name in last.index], float)
    rounded = np.any([wanted.round(digits) == last.values for digits in (1, 2, 3)], axis=0)
    with np.errstate(invalid="ignore"):
        matches = (np.isclose(last.values, wanted, 1e-3, 0) | rounded).sum()
    return bool(matches >= fewest and 2 * matches >= len(last))
