"""pandas parses the rows of a text file. Columns that are not plain numbers come back as cells."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.files.numerals import NUMERAL, marks
from kernel_rdr.files.spelling import Request
from kernel_rdr.files.untyped import Untyped

_GAPS = ["", "NA", "N/A", "NaN", "nan", "NULL", "null", "."]
# Before version 3.1, pandas kept every digit only if asked to.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


def parsed(table: Untyped, request: Request, mark: str | None) -> dict[Any, Any]:
    """Each chosen column as an array of numbers, or as a series of its cells.

    `mark` is the decimal mark that the file's first rows show, if they show just one.
    """
    rows = [row for row in table.head if len(row) >= len(table.header)]
    head = {at: [row[at].strip() for row in rows] for at in table.chosen.values()}
    labels = {
        at for name, at in table.chosen.items() if name in (*request.categorical, *request.verbatim)
    }
    labels |= {
        at
        for at, cells in head.items()
        if any(x not in _GAPS and not NUMERAL.fullmatch(x) for x in cells[:20])
    }
    found = _read(table, request, mark, set(head), labels)
    settled = bool(request.decimal) or mark == ","
    unsure = mark is None and request.separator == ";"
    again = {
        at for at in head.keys() - labels if not _is_plain(found[at], head[at], settled, unsure)
    }
    found |= _read(table, request, mark, again, again) if again else {}
    return {name: found[at] for name, at in table.chosen.items()}


def _is_plain(values: Any, head: list[str], settled: bool, unsure: bool) -> bool:
    """Not if these may be long identifiers, or if a point in them may part the thousands."""
    if values.dtype.kind not in "if" or np.fmax.reduce(np.abs(values), initial=0) >= 2**53:
        return False
    if settled or values.dtype.kind == "i" or any(marks(cell) == {"."} for cell in head):
        return True
    whole, marked = values % 1 == 0, any("." in cell for cell in head if cell != ".")
    return (not marked and bool((whole | np.isnan(values)).all())) or not (unsure or whole.any())


def _read(
    table: Untyped, request: Request, mark: str | None, wanted: set[int], labels: set[int]
) -> dict[int, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such a column is read again.
        frame = pd.read_csv(
            _Stream(table, str(request.separator)),
            sep=request.separator,
            names=range(len(table.header)),
            usecols=sorted(wanted),
            dtype=dict.fromkeys(labels, object) or None,
            na_values=dict.fromkeys(wanted - labels, _GAPS) if labels else _GAPS,
            keep_default_na=False,
            decimal=request.decimal or mark or ".",
            skip_blank_lines=False,
            engine="c",
            **_EXACT,
        )
    return {at: column if at in labels else column.to_numpy() for at, column in frame.items()}


class _Stream(io.RawIOBase):
    """The rows of data as a file, with those that were not tidy written anew."""

    def __init__(self, table: Untyped, separator: str) -> None:
        self._rows, self._between = table.body(), f'"{separator}"'

    def read(self, size: int = -1) -> bytes:
        if isinstance(row := next(self._rows, ""), str):
            return row.encode()
        quoted = self._between.join(cell.strip().replace('"', '""') for cell in row)
        return f'"{quoted}"\n'.encode()
