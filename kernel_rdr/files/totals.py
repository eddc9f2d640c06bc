"""Rows that sum up a table. Words only suggest one, and its numbers have to show it."""

import re
from itertools import pairwise, takewhile, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, argument
from kernel_rdr.files.numerals import bare, narrowed, plain
from kernel_rdr.files.spelling import STORED
from kernel_rdr.files.strings import TEXT, matching
from kernel_rdr.files.text import Sheet

_SUMS = "(?:grand |sub-?)?totals?|sum|summe|gesamt"
_FURTHER = (
    r"n(?![/.][ad])|count|min(?:imum)?|max(?:imum)?|st(?:d|andard)?\.? ?dev(?:iation)?|sd|std"
)
#: Each group has the name of the method that computes its statistic.
SUMMARY = re.compile(
    rf"(?i)^\W*(?:(?P<sum>{_SUMS})|(?P<mean>mean|average|avg)|(?P<median>median)|{_FURTHER})\b"
)
_FEWEST_ROWS, _MOST_ROWS, _TRIED = 5, 100_000, 20


def without_totals(frame: pd.DataFrame, sheet: Sheet, mark: str, notes: list[str]) -> pd.DataFrame:
    """The sheet has the frame's rows as they are written, with the columns that were not chosen."""
    n, last = len(frame), map(SUMMARY.match, reversed(sheet.records[-_TRIED:].to_pylist()))
    foot = {n - 1 - back: word for back, word in enumerate(takewhile(bool, last)) if word}
    _refuse_subtotals(frame, sheet, n - len(foot))
    # A word that recurs is a level.
    kinds = {at: word.lastgroup for at, word in foot.items() if word.lastgroup}
    kinds = {at: kind for at, kind in kinds.items() if _starting(sheet, foot[at][kind]).size < 2}
    end = _end_of_data(frame, kinds, n - len(foot))
    # Other columns may show it, or codes that the frame has as missing. Python has to parse them.
    if kinds and end == n <= _MOST_ROWS:
        end = _end_of_data(_numbers(sheet, mark), kinds, n - len(foot))
    if end == n >= _FEWEST_ROWS and _sums_up(frame[:-1], frame[-1:], fewest=2):
        end = n - 1
    if end < n:
        notes.append(
            f"{sheet.place(end)} is the sum of those above it, or their mean, and the rows from "
            "there are left out. To keep them, pass " + argument("keep_totals", True) + "."
        )
        return frame[:end].apply(lambda x: narrowed(x.values) if x.dtype == float else x)
    if n >= _FEWEST_ROWS and kinds.get(n - 1) == "sum":
        notes.append(
            f"{sheet.place(n - 1)} is named like a total, but its numbers are not the sums, so "
            "it is kept. List it in "
            + argument("skip_rows")
            + ", or pass "
            + argument("keep_totals", True)
            + " if it is data."
        )
    return frame


def _refuse_subtotals(frame: pd.DataFrame, sheet: Sheet, foot: int) -> None:
    totals = _starting(sheet, _SUMS)[:_TRIED]
    blocks = [(start + 1, end) for start, end in pairwise([-1, *totals]) if end - start > 2]
    added = [end for start, end in blocks if _sums_up(frame[start:end], frame[end : end + 1])]
    if 2 * len(added) > len(totals) and added[0] < foot:
        fault = f"{sheet.place(added[0])} is a total, amid the data. Delete such rows, list them"
        remedy = argument("skip_rows") + ", or pass " + argument("keep_totals", True)
        raise InputError(f"{fault} in " + remedy + " if they are data.")


def _end_of_data(frame: pd.DataFrame, kinds: dict[int, str], foot: int) -> int:
    """The fewest rows that some later row sums up. A count or a minimum may lie between."""
    pairs = ((end, at) for end in range(max(foot, 2), len(frame)) for at in kinds if at >= end)
    ends = (end for end, at in pairs if _sums_up(frame[:end], frame[at : at + 1], kinds[at]))
    return next(ends, len(frame))


def _starting(sheet: Sheet, word: str) -> Array:
    return np.flatnonzero(matching(sheet.records, rf"(?i)^\W*({word})\b"))


def _numbers(sheet: Sheet, mark: str) -> pd.DataFrame:
    rows = (sheet.cells(at)[:200] for at in range(len(sheet.records)))
    columns = (pa.array(cells, TEXT) for cells in zip_longest(*rows, fillvalue=""))
    texts = (plain(bare(cells), mark).to_pandas().str.removeprefix(STORED) for cells in columns)
    return pd.DataFrame({at: pd.to_numeric(own, errors="coerce") for at, own in enumerate(texts)})


def _sums_up(rows: pd.DataFrame, row: pd.DataFrame, kind: str = "sum", fewest: int = 1) -> bool:
    """Whether `row` has this statistic of `rows` in most of its numbers, and in `fewest`."""
    given = row.iloc[:, :200].select_dtypes("number").astype(float).iloc[0].dropna()
    given = given[given != 0]
    wanted = np.array([getattr(rows[name], kind)() for name in given.index], float)
    # A mean that is rounded to a whole number says too little.
    rounded = [wanted.round(digits) == given.values for digits in range(kind != "sum", 4)]
    with np.errstate(invalid="ignore"):
        matches = np.any([np.isclose(given.values, wanted, 1e-3, 0), *rounded], axis=0).sum()
    return bool(matches >= fewest and 2 * matches >= len(given))
