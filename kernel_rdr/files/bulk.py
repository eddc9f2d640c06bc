"""Arrow parses the rows of data. Only columns that are not plain numbers come back as cells."""

import re
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, argument, count
from kernel_rdr.files.layout import laid_out
from kernel_rdr.files.numerals import PLAIN, narrowed, shown_marks
from kernel_rdr.files.spelling import Request, trimmed
from kernel_rdr.files.strings import TEXT, in_parts, matching
from kernel_rdr.files.text import Sheet, record
from kernel_rdr.memory import require_room

#: The commonest spellings, as Arrow has to match them. Any other sends its column to `cells.py`.
_GAPS = ["", "NA", "N/A", "NULL", "null", "."]
#: A column with at most this share of distinct cells may be an identifier of clusters or units.
REPEATING = 0.8
_PART_BYTES, _SEEN_ROWS = 2**22, 20_000
_PAIR = re.compile(r"(\d\d?),([1-9]\d?)(,\d\d?)*")
_NOT_BETWEEN_THOUSANDS = re.compile(r"\.(?!\d{3}\b)\d|\b0\.|\d{4}\.")


class Contents(NamedTuple):
    """The chosen columns, each with a type or else as Arrow's text, and the rows that had them."""

    columns: dict[Any, Any]
    value_labels: Mapping[Any, Mapping[Any, str]] = {}
    sheet: Sheet | None = None
    #: The decimal marks that the first rows show, and the one that is then taken.
    shown_marks: Set[str] = frozenset()
    mark: str | None = "."
    #: Columns of text that are known to be labels, even if they look like numbers.
    labels: Set[Any] = frozenset()


def tabulated(sheet: Sheet, request: Request) -> Contents:
    """A column is parsed as numbers if its first cells are, and again as text if they mislead."""
    header, head, sheet = laid_out(sheet, request)
    chosen, listed = request.chosen(header), request.categorical + request.verbatim
    marks, mark = _decimal_marks([x for row in head for x in row[:200]], sheet.separator, request)
    listed += [name for name in chosen if "," in "".join(map(str, request.gaps(name)))]
    firsts = {at: [row[at].strip() for row in head if at < len(row)] for at in chosen.values()}
    as_text = {at for name, at in chosen.items() if name in listed or _has_words(firsts[at], mark)}
    text = sheet.records.nbytes * len(as_text) / len(header)
    require_room(text + 16 * len(chosen) * len(sheet.records))  # Arrow's numbers, and the frame's.
    found = _parsed(sheet, header, list(firsts), as_text, mark)
    padded = _padded(sheet, header, list(firsts.keys() - as_text), mark)
    whole = {at for at in firsts.keys() - as_text if any(x.type == "int64" for x in found[at])}
    if whole and matching(sheet.records, "0[xX]").any():  # Arrow would read 0x1F as 31.
        padded |= whole
    for at in firsts.keys() - as_text:
        found[at] = None if at in padded else _plain(found[at], sheet, at, firsts[at], mark)
    if again := [at for at, column in found.items() if column is None]:
        found |= _parsed(sheet, header, again, set(again), mark)
    return Contents({name: found[at] for name, at in chosen.items()}, {}, sheet, marks, mark)


def _decimal_marks(cells: list[str], separator: str, request: Request) -> tuple[set, str | None]:
    """Those that these cells show, and the one to take. Between semicolons, none is usual."""
    shown, pairs = shown_marks(cells), [_PAIR.fullmatch(x) for x in cells if re.search(r",\d", x)]
    # Rising pairs of small numbers may be the answers to a question that allows several.
    if shown == {","} and separator != ";" and all(x and int(x[1]) < int(x[2]) for x in pairs):
        if any(re.fullmatch(r"-?\d+\.\d+", cell) for cell in cells):
            shown = {"."}
        elif not request.decimal:
            request.notes.append(
                "the decimal mark is taken to be a comma. If a cell such as '1,2' lists two "
                "answers, list its column in "
                + argument("verbatim")
                + ". Otherwise pass "
                + argument("decimal", ",")
                + "."
            )
    usual = min(shown) if len(shown) == 1 else None if separator == ";" else "."
    return shown, request.decimal or usual


def _has_words(cells: list[str], mark: str | None) -> bool:
    return not all(x in _GAPS or PLAIN.fullmatch(x.replace(mark or ".", ".")) for x in cells)


def _parsed(sheet: Sheet, header: list[str], wanted: list, as_text: set, mark: str | None) -> dict:
    """By position, a column of text, or else its parts, each of the first type that fits it."""
    names, rows = list(map(str, range(len(header)))), range(len(sheet.records))
    parsing = csv.ParseOptions(delimiter=sheet.separator)
    converting = csv.ConvertOptions(null_values=_GAPS, decimal_point=mark or ".")
    converting.include_columns = [names[at] for at in wanted]
    converting.column_types = {names[at]: TEXT for at in as_text}

    def read(records: pa.Array) -> list[pa.Array]:
        _, offsets, data = records.buffers()
        start, end = np.frombuffer(offsets, np.int64)[records.offset :][[0, len(records)]]
        reading = csv.ReadOptions(column_names=names, block_size=end - start, use_threads=False)
        table = csv.read_csv(data[start:end], reading, parsing, converting)
        return table.combine_chunks().to_batches()[0].columns

    def read_part(part: slice) -> list[pa.Array]:
        with suppress(pa.ArrowInvalid):  # Unless some row has another width.
            return read(sheet.records[part])
        return read(pa.array([_fitted(sheet, at, header) for at in rows[part]], TEXT))

    parts = in_parts(read_part, len(rows), 200 + _PART_BYTES * len(rows) // sheet.records.nbytes)
    columns = zip(wanted, zip(*parts, strict=True), strict=True)
    return {at: pa.chunked_array(own) if at in as_text else own for at, own in columns}


def _padded(sheet: Sheet, header: list[str], wanted: list[int], mark: str | None) -> set[int]:
    """The columns in which two spellings may be one number, as 007 and 7 or 1.1 and 1.10 are.

    An identifier repeats, so some evenly spaced rows show it.
    """
    rows = np.arange(0, len(sheet.records), 1 + len(sheet.records) // _SEEN_ROWS)
    some, point = sheet._replace(records=sheet.records.take(rows)), re.escape(mark or ".")
    zeros = rf"(^|[^\d{point}e-])0\d|{point}\d+0(\D|$)"
    if not wanted or not matching(some.records, zeros).any():
        return set()
    found = set()
    with suppress(InputError):  # A bad row is reported, with its own place, when all are parsed.
        for at, column in _parsed(some, header, wanted, set(wanted), mark).items():
            cells = column.unique()
            # A small file is quick to look at, whatever it holds.
            if len(cells) <= max(REPEATING * len(rows), 50) and matching(cells, zeros).any():
                filled = (x for x in cells.to_pylist() if x not in _GAPS)
                places = {len(x.partition(mark or ".")[2]) for x in filled}
                found |= {at} if len(places) > 1 or places == {0} else set()
    return found


def _plain(parts: Any, sheet: Sheet, at: int, firsts: list[str], mark: str | None) -> Array | None:
    """None if the cells need a look: they may be identifiers, or have points between thousands."""
    if not (types := {str(part.type) for part in parts}) <= {"int64", "double", "null"}:
        return None
    numbers = np.concatenate([np.asarray(x, float if x.null_count else None) for x in parts])
    if np.fmax.reduce(numbers) >= 2**53 or np.fmin.reduce(numbers) <= -(2**53):
        return None
    if "double" not in types:
        return numbers
    if mark == "," or any(map(_NOT_BETWEEN_THOUSANDS.search, firsts)):
        return narrowed(numbers)
    # Only `950` beside `45.000` raises that doubt. A few rows are quicker to see than the column.
    whole = np.flatnonzero(numbers.round() == numbers)
    few = len(whole) * (sheet.records.nbytes / len(numbers)) <= 10 * len(numbers)
    padded = few and all("." in sheet.cells(row)[at] for row in whole)
    return narrowed(numbers) if mark and padded else None


def _fitted(sheet: Sheet, at: int, header: list[str]) -> str:
    """A record of the header's width. Only empty cells may be cut, and only unnamed ones added."""
    cells, width = sheet.cells(at), len(header)
    if any(map(trimmed, header[len(cells) :] + cells[width:])):
        raise InputError(
            f"{sheet.place(at)} has {count(len(cells), 'cell')}, and the header has {width}. "
            f"Complete it, quote any value with a {sheet.separator!r}, or list it in "
            + argument("skip_rows")
            + "."
        )
    return record((cells + [""] * width)[:width], sheet.separator)
