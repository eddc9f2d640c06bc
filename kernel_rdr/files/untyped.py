"""Finding the table in rows of cells: its header, the rows of data, and what is below them."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from statistics import median
from typing import Any, TypeAlias

import numpy as np

from kernel_rdr.errors import InputError, count
from kernel_rdr.files.numerals import NUMERAL
from kernel_rdr.files.spelling import Request, trimmed
from kernel_rdr.files.totals import SUMMARY, SUMS

#: A row's number, and its cells, or else a block of tidy lines.
Row: TypeAlias = tuple[int, Any]
_HEAD_ROWS, _HEAD_CELLS = 200, 20_000
_CONTENT = re.compile(r"[^\s\-=_*:|+]")  # Anything but the strokes of a ruled line.
_RULE = re.compile(r"[-=_*]{3}")


class Untyped:
    """`rows(width)` numbers the rows. It may leave those of that width as text, for `split`.

    Attributes
    ----------
    chosen : each wanted column's position
    head : the first rows of data, as cells
    lines, words : once `body` has run, each row's number, and the word of any that may be a total
    """

    def __init__(
        self, rows: Callable[..., Iterable[Row]], request: Request, split: Callable = list
    ) -> None:
        self._rows, self._request, self._split = rows, request, split
        self.unit, head, size = "row" if split is list else "line", list[Row](), 0
        for row in rows():
            if row[0] not in request.skip_rows and _is_filled(row[1]):
                head, size = [*head, row], size + len(row[1])
                if len(head) == _HEAD_ROWS or (size > _HEAD_CELLS and len(head) > 3):
                    break
        if not head:
            raise InputError("it is empty. Check that the export finished.")
        at = _header_position([cells for _, cells in head], request)
        (self._start, self._written), body = head[at], head[at + 1 :]
        for extra in [j + 1 for j, row in enumerate(body[:2]) if '{"ImportId"' in str(row[1][0])]:
            self._start, body = body[extra - 1][0], body[extra:]
            request.notes.append("the rows below the header are Qualtrics' own, and are left out.")
        self.head = [cells for _, cells in body]
        self.header = [""] * _has_row_names(self._written, self.head, request) + self._written
        self.chosen = request.chosen(self.header)
        self._named = max(at for at, cell in enumerate(self.header) if trimmed(cell)) + 1

    def body(self) -> Iterator[Any]:
        """The rows of data, without notes at the foot. A row of another width is refused."""
        self.lines, self.words, last = array("q"), dict[int, str](), 0
        skipped, held = self._request.skip_rows, list[Row]()
        signs = any(re.fullmatch(r"\s*\++\s*", str(cell)) for row in self.head for cell in row)
        # A block of tidy lines is all data, unless one is empty, a header or a total.
        first = re.escape(trimmed(self._written[0]) or "\0")
        special = re.compile(rf'(?i)\n(?!-?\d)(?:"?(?:{first}|{SUMS})\b|[^\w\n]*\n)').search
        for start, own in self._rows(len(self.header)):
            rows = [(start, own)]
            if isinstance(own, str):
                numbers = range(start, start + own.count("\n"))
                if not held and start > max(self._start, *skipped, 0) and not special("\n" + own):
                    self.lines.frombytes(np.arange(start, numbers.stop, dtype=np.int64).tobytes())
                    last = numbers[-1]
                    yield own
                    continue
                rows = list(zip(numbers, map(self._split, own.split("\n")), strict=False))
            for number, cells in rows:
                # The header comes again where files were joined.
                if (
                    number <= self._start
                    or number in skipped
                    or cells == self._written
                    or not _is_filled(cells, signs)
                ):
                    continue
                held.append((number, cells))
                if not self._is_remark(cells, apart=number > last + 1 > 1):
                    yield from map(self._accepted, held)
                    last, held = number, []
        if held:
            self._request.notes.append(
                f"{count(len(held), self.unit)} at the end, from {self.unit} {held[0][0]} "
                f"({_first(held[0][1])[1][:40]!r}), left out as totals or notes."
            )
        if not self.lines:
            raise InputError(
                f"no data follow the header in {self.unit} {self._start}. Check the export."
            )

    def _is_remark(self, cells: Sequence[Any], apart: bool) -> bool:
        """Whether a row cannot be data: by its shape, or by a word where numbers belong."""
        (at, text), alone = _first(cells), sum(bool(trimmed(cell)) for cell in cells) == 1
        if NUMERAL.fullmatch(text) or self._named < 2 or not (alone or SUMMARY.match(text)):
            return False
        above = [bool(NUMERAL.fullmatch(trimmed(row[at]))) for row in self.head if at < len(row)]
        misplaced = 2 * sum(above) > len(above) and (len(text) > 12 or bool(SUMMARY.match(text)))
        return len(cells) < self._named or misplaced or (alone and apart and " " in text)

    def _accepted(self, row: Row) -> Sequence[Any]:
        (number, cells), width = row, len(self.header)
        if len(cells) < self._named or any(map(trimmed, cells[width:])):
            raise InputError(
                f"{self.unit} {number} has {count(len(cells), 'cell')}, and the header has "
                f"{self._named}. Complete it, put quotes around any value with a "
                f"{self._request.separator!r}, or list it in skip_rows=."
            )
        if word := SUMMARY.match(_first(cells)[1]):
            self.words[len(self.lines)] = word[0].casefold()
        self.lines.append(number)
        return [*cells[:width], *[""] * (width - len(cells))]


def _is_filled(cells: Sequence[Any], signs: bool = True) -> bool:
    """A row of dashes alone is data only in a table that has `signs`, such as + and -."""
    text = " ".join(map(str, cells))
    return bool(_CONTENT.search(text) or (signs and text.strip() and not _RULE.search(text)))


def _first(cells: Sequence[Any]) -> tuple[int, str]:
    return next(((at, text) for at, cell in enumerate(cells) if (text := trimmed(cell))), (0, ""))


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
    texts = [[text for cell in cells if (text := str(cell).strip())] for cells in head]
    sizes, usual = list(map(len, texts)), median(map(len, texts))
    if any(found):
        return max(range(len(head)), key=lambda at: (found[at], sizes[at] > usual / 2))
    numerals = [sum(bool(NUMERAL.fullmatch(text)) for text in row) for row in texts]
    data = next((at for at, size in enumerate(sizes) if size >= usual and numerals[at]), len(head))
    above = [at for at in range(data) if sizes[at] > usual / 2 and not numerals[at]]
    if above:
        return max(above, key=sizes.__getitem__)
    years = [
        text for text in chain(*texts[data : data + 1]) if re.fullmatch(r"(19|20)\d\d(\.0)?", text)
    ]
    by_year = len(years) > max(1, usual / 2) and years == sorted(set(years))  # `land, 2019, 2020`
    if data == len(head) or (numerals[data] > sizes[data] / 2 and not by_year):
        raise InputError("it has no header. Add a first row with the columns' names.")
    return data
