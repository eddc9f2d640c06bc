"""Finding the table in rows of cells: its header, and its columns."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from statistics import median, median_low
from typing import Any, NamedTuple

from kernel_rdr.errors import InputError, count
from kernel_rdr.files.numerals import NUMERAL
from kernel_rdr.files.spelling import Request, trimmed
from kernel_rdr.files.totals import Row, Totals

_HEAD = 200
_CONTENT = re.compile(r"[^\s\-=_*:|+]")  # Anything but the strokes of a ruled line.


class Untyped(NamedTuple):
    """The chosen columns' cells, each row's number, and the first rows' cells in all columns."""

    columns: dict[Any, list[Any]]
    lines: list[int]
    glimpse: list[Any]
    totals: Totals


def tabulated(rows: Iterable[Row], request: Request, unit: str) -> Untyped:
    """`rows` are numbered, and `unit` is what a message calls one: a line or a row."""
    filled = (row for row in rows if any(_CONTENT.search(str(cell)) for cell in row[1]))
    head = list(islice(filled, _HEAD))
    if not head:
        raise InputError("it is empty. Check that the export finished.")
    at = _header_position([cells for _, cells in head], request)
    header_line, header = head[at]
    body = [cells for _, cells in head[at + 1 :]]
    if _has_row_names(header, body, request):
        header = ["", *header]
    chosen = request.chosen(header)
    usual = median_low([sum(bool(trimmed(cell)) for cell in cells) for cells in body] or [0])
    totals = Totals(request, unit, usual)
    named = max(position for position, cell in enumerate(header) if trimmed(cell)) + 1

    columns: dict[Any, list[Any]] = {name: [] for name in chosen}
    pairs = [(columns[name], position) for name, position in chosen.items()]
    lines: list[int] = []
    for line, cells in totals.without_foot(chain(head[at + 1 :], filled)):
        if cells == header:  # Files were joined, or the header is repeated on each page.
            continue
        if len(cells) < named or (len(cells) > len(header) and any(map(trimmed, cells[named:]))):
            raise InputError(
                f"{unit} {line} has {count(len(cells), 'cell')}, and the header in {unit} "
                f"{header_line} has {named}. Complete it, put quotes around any value with a "
                f"{request.separator!r}, or name the right separator with separator=."
            )
        lines.append(line)
        for column, position in pairs:
            column.append(cells[position])
    if not lines:
        raise InputError(f"no data follow the header in {unit} {header_line}. Check the export.")
    return Untyped(columns, lines, [cell for cells in body for cell in cells], totals)


def _has_row_names(header: Sequence[Any], body: Sequence[Sequence[Any]], request: Request) -> bool:
    """R's `write.table` heads them with no cell. Between commas, a decimal comma looks the same."""
    longer = all(len(cells) == len(header) + 1 for cells in body)
    if request.separator == "," or not longer or not any(trimmed(cells[-1]) for cells in body):
        return False
    if len({cells[0] for cells in body}) < len(body):
        return False
    request.notes.append("the header is one cell short, so the first column is read as row names.")
    return True


def _header_position(head: Sequence[Sequence[Any]], request: Request) -> int:
    """The row with most of the wanted names; else the fullest row of words before the data."""
    found = [request.matches(cells) for cells in head]
    texts = [[text for cell in cells if (text := trimmed(cell))] for cells in head]
    sizes, usual = list(map(len, texts)), median(map(len, texts))
    if any(found):
        return max(range(len(head)), key=lambda at: (found[at], sizes[at] > usual / 2))
    numerals = [sum(bool(NUMERAL.fullmatch(text)) for text in row) for row in texts]
    data = next((at for at, size in enumerate(sizes) if size >= usual and numerals[at]), len(head))
    above = [at for at in range(data) if sizes[at] > usual / 2 and not numerals[at]]
    if above:
        return max(above, key=sizes.__getitem__)
    if data == len(head) or (numerals[data] > sizes[data] / 2 and not _is_years(texts[data])):
        raise InputError("it has no header. Add a first row with the columns' names.")
    return data


def _is_years(texts: Sequence[str]) -> bool:
    """Such as `country, 2019, 2020`."""
    years = [int(text) for text in texts if re.fullmatch(r"(19|20)\d\d", text)]
    return len(years) > max(1, len(texts) / 2) and years == sorted(set(years))
