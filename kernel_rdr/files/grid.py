"""Finding the table in rows of cells: its header, and the rows that are not data."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from statistics import median
from typing import Any, NamedTuple

from kernel_rdr.errors import InputError, count
from kernel_rdr.files.spelling import Request, folded, trimmed

Row = tuple[int, Sequence[Any]]

_HEAD = 200
_NUMERAL = re.compile(r"\W*\d[\d\W]*(e[-+]?\d+)?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)
_CONTENT = re.compile(r"[^\s\-=_*:|+]")  # Anything but the strokes of a ruled line.


class Grid(NamedTuple):
    """The chosen columns' cells, each row's number, and the first rows' cells in all columns."""

    columns: dict[Any, list[Any]]
    lines: list[int]
    glimpse: list[Any]


def tabulated(rows: Iterable[Row], request: Request, unit: str) -> Grid:
    """`rows` are numbered, and `unit` is what a message calls one: a line or a row."""
    filled = (row for row in rows if any(_CONTENT.search(str(cell)) for cell in row[1]))
    head = list(islice(filled, _HEAD))
    if not head:
        raise InputError("it is empty. Check that the export finished.")
    at = _header_position([cells for _, cells in head], request)
    header_line, header = head[at]
    chosen = request.chosen(header)
    named = max(position for position, cell in enumerate(header) if trimmed(cell)) + 1

    columns: dict[Any, list[Any]] = {name: [] for name in chosen}
    pairs = [(columns[name], position) for name, position in chosen.items()]
    lines: list[int] = []
    for line, cells in _without_foot(chain(head[at + 1 :], filled), named, request, unit):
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
    return Grid(columns, lines, [cell for _, cells in head[at + 1 :] for cell in cells])


def _header_position(head: Sequence[Sequence[Any]], request: Request) -> int:
    """The row with most of the wanted names; else the fullest row of words before the data."""
    found = [request.matches(cells) for cells in head]
    texts = [[text for cell in cells if (text := trimmed(cell))] for cells in head]
    sizes, usual = list(map(len, texts)), median(map(len, texts))
    if any(found):
        return max(range(len(head)), key=lambda at: (found[at], sizes[at] > usual / 2))
    numerals = [sum(bool(_NUMERAL.fullmatch(text)) for text in row) for row in texts]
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


def _without_foot(rows: Iterable[Row], width: int, request: Request, unit: str) -> Iterable[Row]:
    """Totals and notes below the table are left out. A total within it is refused."""
    held: list[Row] = []
    for row in rows:
        first = next(cell for cell in row[1] if str(cell).strip())
        worded = isinstance(first, str) and not _NUMERAL.fullmatch(first)
        if worded and (_is_summary(first, row[1]) or _is_remark(row[1], width)):
            held.append(row)
            continue
        for line, cells in held:
            if folded(next(filter(trimmed, cells))).rstrip(":") in ("total", "subtotal"):
                raise InputError(f"{unit} {line} is a total, amid the data. Delete such rows.")
        yield from held
        held.clear()
        yield row
    if held:
        shown = trimmed(next(filter(trimmed, held[0][1])))
        request.notes.append(
            f"{count(len(held), unit)} at the end, from {unit} {held[0][0]} ({shown[:40]!r}), "
            "left out as totals or notes."
        )


def _is_summary(first: str, cells: Sequence[Any]) -> bool:
    """`Average` can also be a rating, but then the rest of its row is seldom bare."""
    found = _SUMMARY.match(first.strip())
    if found is None:
        return False
    return "total" in folded(first).rstrip(":s")[-5:] or not all(map(trimmed, cells))


def _is_remark(cells: Sequence[Any], width: int) -> bool:
    return width > 1 and sum(bool(str(cell).strip()) for cell in cells) == 1
