"""Rows that sum up a table. Words only suggest one, and its numbers have to show it."""

import re
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from kernel_rdr.errors import InputError

SUMS, _MEANS = r"(?:grand |sub-?)?totals?|sum|summe|gesamt", "mean|average|avg"
_FURTHER = r"median|n|count|min(?:imum)?|max(?:imum)?|st(?:d|andard)?\.? ?dev(?:iation)?|sd|std"
SUMMARY = re.compile(rf"(?:{SUMS}|{_MEANS}|{_FURTHER})\b", re.IGNORECASE)
_FEWEST_ROWS, _TRIED = 5, 20


def rows_of_data(frame: pd.DataFrame, words: Mapping[int, str], place: Callable[[int], str]) -> int:
    """How many rows come before any totals. `words` has the rows that start like a `SUMMARY`."""
    n, sums = len(frame), [at for at, word in words.items() if re.fullmatch(SUMS, word)][:_TRIED]
    blocks = [(start + 1, end) for start, end in pairwise([-1, *sums]) if end - start > 2]
    added = [end for start, end in blocks if _sums_up(frame.iloc[start : end + 1], "sum", 1)]
    foot = next((at + 1 for at in reversed(range(n)) if at not in words), 0)
    if 2 * len(added) > len(sums) and added[0] < foot:
        raise InputError(
            f"{place(added[0])} is a total, amid the data. Delete such rows, list them in "
            "skip_rows=, or pass keep_totals=True if they are data."
        )
    for at in range(max(foot, 2), min(foot + _TRIED, n)):
        kind = "sum" if at in sums else "mean" if re.fullmatch(_MEANS, words[at]) else words[at]
        recurs = list(words.values()).count(words[at]) > 1  # Then it is a level.
        if kind in ("sum", "mean", "median") and not recurs and _sums_up(frame[: at + 1], kind, 1):
            return at
    return n - (n >= _FEWEST_ROWS and _sums_up(frame, "sum", 2))


def _sums_up(frame: pd.DataFrame, kind: str, fewest: int) -> bool:
    """Whether the last row is this statistic of the others in most columns, and in `fewest`."""
    last = frame.iloc[-1:, :200].select_dtypes("number").astype(float).iloc[0].dropna()
    last = last[last != 0]
    wanted = np.array([getattr(frame[name].iloc[:-1], kind)() for name in last.index], float)
    rounded = np.any([wanted.round(digits) == last.values for digits in (1, 2, 3)], axis=0)
    with np.errstate(invalid="ignore"):
        matches = (np.isclose(last.values, wanted, 1e-3, 0) | rounded).sum()
    return bool(matches >= fewest and 2 * matches >= len(last))
