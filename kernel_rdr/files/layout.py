"""Finding the table in rows of cells: its header, the rows of data, and what is below them."""

import re
from itertools import takewhile, zip_longest
from statistics import median

import numpy as np
import pyarrow.compute as pc

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, count
from kernel_rdr.files.numerals import NUMERAL
from kernel_rdr.files.spelling import Request, trimmed
from kernel_rdr.files.strings import matching
from kernel_rdr.files.text import Sheet, record
from kernel_rdr.files.totals import SUMMARY

_HEAD_ROWS, _HEAD_BYTES = 200, 200_000
_NOTE = re.compile(r"(?i)\W*(source|note)s? ?:|\*|(\S+ ){6}")
_YEAR = re.compile(r"(19|20)\d\d")


def laid_out(sheet: Sheet, request: Request) -> tuple[list[str], list[list[str]], Sheet]:
    """The header, the cells of the first rows of data, and all those rows."""
    rows = np.flatnonzero(_filled(sheet) & ~np.isin(sheet.numbers, list(request.skip_rows)))
    if not len(rows):
        raise InputError("it is empty. Check that the export finished.")
    sizes = np.cumsum(pc.binary_length(sheet.records.take(rows[:_HEAD_ROWS])))
    head = list(map(sheet.cells, rows[:_HEAD_ROWS][: np.searchsorted(sizes, _HEAD_BYTES) + 4]))
    at, sep = _header_position(head, request), sheet.separator
    start, header, head, rows = rows[at], head[at], head[at + 1 :], rows[at + 1 :]
    for extra in [j + 1 for j, cells in enumerate(head[:2]) if '{"ImportId"' in cells[0]]:
        head, rows = head[extra:], rows[extra:]
        request.notes.append("the rows below the header are Qualtrics' own, and are left out.")
    if sep != "," and _has_row_names(header, head):  # A decimal comma looks the same.
        header = ["", *header]
        request.notes.append(
            "the header is one cell short, so the first column is read as row names."
        )
    for again in (sheet.records[start].as_py(), record(header, sep), sep.join(header) + "\n"):
        rows = rows[np.asarray(pc.not_equal(sheet.records, again))[rows]]  # Files were joined.
    rows = _without_remarks(sheet, rows, header, head, request)
    if not len(rows):
        raise InputError(f"no data follow the header in {sheet.place(start)}. Check the export.")
    in_one_run = rows[-1] - rows[0] < len(rows)
    records = sheet.records[rows[0] : rows[-1] + 1] if in_one_run else sheet.records.take(rows)
    return header, head, sheet._replace(records=records, numbers=sheet.numbers[rows])


def _filled(sheet: Sheet) -> Array:
    """Neither empty nor a ruled line. Dashes alone are data only in a table that has + too."""
    blank, stroke = re.escape(sheet.separator) + r'"\s\pZ', r"[-=_*:|+]"
    signs = matching(sheet.records[:_HEAD_ROWS], r"\+(\D|$)").any()
    ruled = f"{stroke}*[-=_*]{{3}}{stroke}*" if signs else stroke
    return ~matching(sheet.records, f"^([{blank}]|{ruled})*$")


def _without_remarks(
    sheet: Sheet, rows: Array, header: list[str], head: list[list[str]], request: Request
) -> Array:
    """Leave out the last rows from the first sure remark, if all that follow may be remarks."""
    columns = zip_longest(*(row[:200] for row in [header, *head]), fillvalue="")
    numeric = [sum(bool(NUMERAL.fullmatch(trimmed(x))) for x in own[1:]) for own in columns]

    def is_remark(at: int, apart: bool = True) -> bool:
        """`apart` says that empty lines are above it. If so, any lone phrase is a remark."""
        cells = sheet.cells(at)
        filled = [(j, text) for j, text in enumerate(map(trimmed, cells)) if text]
        (j, text), alone = (filled or [(0, "")])[0], len(filled) == 1
        summary = bool(SUMMARY.match(text))
        if NUMERAL.fullmatch(text) or not any(header[1:]) or not (alone or summary):
            return False
        among_numbers = 2 * sum(numeric[j : j + 1]) > len(head) and (summary or len(text) > 12)
        prose = alone and bool(_NOTE.match(text) or (apart and " " in text))
        short, beside = any(header[len(cells) :]), j > 0 and not any(header[j:])
        return short or (not request.keep_totals and (beside or among_numbers or prose))

    for end in range(len(rows) - len(list(takewhile(is_remark, rows[::-1]))), len(rows)):
        if is_remark(at := rows[end], apart=end > 0 and at > rows[end - 1] + 1):
            request.notes.append(
                f"{count(len(rows) - end, sheet.unit)} at the end, from {sheet.place(at)} "
                f"({trimmed(' '.join(sheet.cells(at)))[:40]!r}), left out as totals or notes."
            )
            return rows[:end]
    return rows


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """R's `write.table` heads them with no cell."""
    longer = all(len(cells) == len(header) + 1 for cells in body)
    distinct = len({cells[0] for cells in body}) == len(body)
    return longer and distinct and any(trimmed(cells[-1]) for cells in body)


def _header_position(head: list[list[str]], request: Request) -> int:
    """The row with most of the wanted names; else the fullest row of words before the data."""
    found = [request.matches(cells) for cells in head]
    texts = [[text for cell in cells if (text := cell.strip())] for cells in head]
    sizes, usual = list(map(len, texts)), median(map(len, texts))
    if any(found):
        return max(range(len(head)), key=lambda at: (found[at], sizes[at] > usual / 2))
    numerals = [sum(bool(NUMERAL.fullmatch(text)) for text in row) for row in texts]
    data = next((at for at, size in enumerate(sizes) if size >= usual and numerals[at]), len(head))
    above = [at for at in range(data) if sizes[at] > usual / 2 and not numerals[at]]
    if above:
        return max(above, key=sizes.__getitem__)
    years = [x for row in texts[data : data + 1] for x in map(trimmed, row) if _YEAR.fullmatch(x)]
    by_year = len(years) > max(1, usual / 2) and years == sorted(set(years))  # `land, 2019, 2020`
    if data == len(head) or (numerals[data] > sizes[data] / 2 and not by_year):
        raise InputError("it has no header. Add a first row with the columns' names.")
    return data
