"""Arrow parses the rows of data. Only columns that are not plain numbers come back as cells."""

import re
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, count
from kernel_rdr.files.layout import laid_out
from kernel_rdr.files.numerals import PLAIN, narrowed, shown_marks
from kernel_rdr.files.spelling import Request, trimmed
from kernel_rdr.files.strings import TEXT
from kernel_rdr.files.text import Grid, record
from kernel_rdr.memory import require_room

_GAPS = ["", "NA", "N/A", "NULL", "null", "."]
_NOT_BETWEEN_THOUSANDS = re.compile(r"\.(?!\d{3}\b)\d|\b0\.|\d{4}\.")


class Table(NamedTuple):
    """The chosen columns, each with a type or else as Arrow's text, and the rows that had them."""

    columns: dict[Any, Any]
    value_labels: Mapping[Any, Mapping[Any, str]] = {}
    grid: Grid | None = None
    #: The decimal marks that the first rows show, and the one that is then taken.
    shown_marks: Set[str] = frozenset()
    mark: str | None = "."


def tabulated(grid: Grid, request: Request) -> Table:
    """Each column is parsed as its first cells suggest, and again as text if that may be wrong."""
    header, head, grid = laid_out(grid, request)
    chosen, marks = request.chosen(header), shown_marks([x for row in head for x in row[:200]])
    usual = min(marks) if len(marks) == 1 else None if grid.separator == ";" else "."
    mark, labels = request.decimal or usual, request.categorical + request.verbatim
    firsts = {at: [row[at].strip() for row in head if at < len(row)] for at in chosen.values()}
    types = {at: TEXT if name in labels else _type(firsts[at], mark) for name, at in chosen.items()}
    text = grid.records.nbytes * list(types.values()).count(TEXT) / len(header)
    require_room(text + 16 * len(types) * len(grid.records))  # Arrow's copy, and the frame's.
    found = _parsed(grid, header, types, mark)
    for at in (at for at in types if types[at] != TEXT):
        found[at] = _plain(found[at], grid, at, firsts[at], mark)
    if again := {at: TEXT for at, column in found.items() if column is None}:
        found |= _parsed(grid, header, again, mark)
    return Table({name: found[at] for name, at in chosen.items()}, {}, grid, marks, mark)


def _type(cells: list[str], mark: str | None) -> pa.DataType:
    cells = [cell.replace(mark or ".", ".") for cell in cells if cell not in _GAPS]
    if not all(map(PLAIN.fullmatch, cells)):
        return TEXT
    return pa.int64() if all(cell.lstrip("-").isdigit() for cell in cells) else pa.float64()


def _parsed(grid: Grid, header: list[str], types: dict[int, Any], mark: str | None) -> dict:
    """The columns at these positions. If a cell does not fit its type, Arrow chooses others."""

    def read(records: pa.Array, given: Iterable[int]) -> dict[int, pa.ChunkedArray]:
        _, offsets, data = records.buffers()
        starts = np.frombuffer(offsets, np.int64)[records.offset :][: len(records) + 1]
        block = min(2**20 + 200 * np.diff(starts).max(), 2**30)  # It has to hold any record.
        table = csv.read_csv(
            data[starts[0] : starts[-1]],
            csv.ReadOptions(column_names=list(map(str, range(len(header)))), block_size=block),
            csv.ParseOptions(delimiter=grid.separator, newlines_in_values=grid.has_breaks),
            csv.ConvertOptions(
                include_columns=list(map(str, types)),
                column_types={str(at): types[at] for at in given},
                null_values=_GAPS,
                decimal_point=mark or ".",
            ),
        )
        return dict(zip(types, table.columns, strict=True))

    for given in (types, [at for at in types if types[at] == TEXT]):
        with suppress(pa.ArrowInvalid):
            return read(grid.records, given)
    fitted = (_fitted(grid, at, header) for at in range(len(grid.records)))  # Some row is ragged.
    return read(pa.array(fitted, TEXT), given)


def _plain(column: Any, grid: Grid, at: int, firsts: list[str], mark: str | None) -> Array | None:
    """The numbers, unless they may be long identifiers, or have a point between thousands."""
    if column.type not in (pa.int64(), pa.float64()):
        return None
    numbers = np.require(column, requirements="W")
    if np.fmax.reduce(numbers) >= 2**53 or np.fmin.reduce(numbers) <= -(2**53):
        return None
    if column.type == pa.int64():
        return numbers
    if mark == "," or any(map(_NOT_BETWEEN_THOUSANDS.search, firsts)):
        return narrowed(numbers)
    padded = all("." in grid.cells(row)[at] for row in np.flatnonzero(numbers.round() == numbers))
    return narrowed(numbers) if mark and padded else None


def _fitted(grid: Grid, at: int, header: list[str]) -> str:
    """A record of the header's width. Only empty cells may be cut, and only unnamed ones added."""
    cells, width = grid.cells(at), len(header)
    if any(map(trimmed, header[len(cells) :] + cells[width:])):
        raise InputError(
            f"{grid.place(at)} has {count(len(cells), 'cell')}, and the header has {width}. "
            f"Complete it, quote any value with a {grid.separator!r}, or list it in skip_rows=."
        )
    return record((cells + [""] * width)[:width], grid.separator)
