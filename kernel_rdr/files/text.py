"""Delimited text: its separator, and its records."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.files.numerals import PLAIN
from kernel_rdr.files.spelling import Request
from kernel_rdr.files.strings import TEXT, in_parts

_SEPARATORS = "\t;|,"  # On a tie the earlier wins, since commas also occur in numbers.
_QUOTED = r'"(?:[^"]++|"")*+"'
_MARKUP = re.compile(r'(?i)\s*(?:\[\s*[{\[]|\{\s*"|(<)[!?]?(doctype|html|table|xml|me?ta))')


class Sheet(NamedTuple):
    """Each row as a record of tidy text, with the number that an editor shows beside it."""

    records: pa.Array
    numbers: Array
    separator: str = "\t"
    unit: str = "row"

    def cells(self, at: Any) -> list[str]:
        text, end = self.records[at].as_py()[:-1], re.escape(self.separator)
        if '"' not in text:
            return text.split(self.separator)
        cells = re.findall(f"(?:({_QUOTED})|([^{end}]*)){end}", text + self.separator)
        return [quoted[1:-1].replace('""', '"') + bare for quoted, bare in cells]

    def place(self, at: Any) -> str:
        return f"{self.unit} {self.numbers[at]}"


def record(cells: list[str], separator: str = "\t") -> str:
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells) + "\n"


def text_sheet(data: bytes, request: Request) -> Sheet:
    """From UTF-8 in which every line ends with a line feed."""
    head = data[:200_000].decode(errors="ignore")
    if markup := _MARKUP.match(head):
        kind = "HTML or XML" if markup[1] else "JSON"
        raise InputError(f"this is {kind}, whatever its suffix. Convert it to CSV.")
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', head)  # As Excel understands it.
    request.skip_rows |= {1} if declared else set()
    sep = request.separator or (declared and declared[1]) or _separator(head, request)
    if not sep.isascii():  # Arrow takes a single byte.
        data, sep = re.sub(f'("[^"]*")|{sep}'.encode(), lambda m: m[1] or b"\x1f", data), "\x1f"
    data, quotes = _tidied(data, sep)
    ends = _positions(data, b"\n")
    last = np.flatnonzero(np.searchsorted(quotes, ends) % 2 == 0)  # The last line of each record.
    buffers = [None, pa.py_buffer(np.r_[0, ends[last] + 1]), pa.py_buffer(data)]
    records = pa.Array.from_buffers(TEXT, len(last), buffers)
    sheet = Sheet(records, np.r_[1, last[:-1] + 2], sep, "line")
    for at in np.flatnonzero(last + 1 > sheet.numbers):
        # Two stray quotation marks make one cell of all the records between them.
        later, gaps = sep.join(cells := sheet.cells(at)).split("\n")[1:], len(cells) - 1
        if gaps > 1 and 2 * sum(line.count(sep) == gaps for line in later) > len(later):
            request.notes.append(
                f"quotation marks join lines {sheet.numbers[at]} to {last[at] + 1} into one row, "
                "though they look like rows of their own. If they are, remove the marks."
            )
    return sheet


def _positions(data: bytes, byte: bytes) -> Array:
    codes = np.frombuffer(data if byte in data else b"", np.uint8)
    found = in_parts(lambda x: x.start + np.flatnonzero(codes[x] == ord(byte)), len(codes), 2**22)
    return np.concatenate(found)


def _tidied(data: bytes, separator: str) -> tuple[bytes, Array]:
    """The text with quotation marks only around cells and one space between, and their places."""

    def requoted(cell: re.Match[bytes]) -> bytes:
        if cell[2] and cell[2].lstrip().startswith(b'"') and cell[2].count(b'"') % 2:
            line = data.count(b"\n", 0, cell.start()) + 1
            raise InputError(
                f"a quotation mark in or after line {line} is out of place. Close it, and double "
                "any that is part of a text."
            )
        return cell[1] or b'"%s"' % cell[2].replace(b'"', b'""')  # As in `"Fine" she said`.

    if separator == " ":
        data = data.replace(b'\\"', b'""')  # As R escapes a mark.
        if data[0] == 32 or any(x in data for x in (b"\t", b"  ", b"\n ", b" \n")):
            runs = rb'(?m)((?<!\S)"[^"]*")|^[ \t]+|[ \t]+$|([ \t]+)'
            data = re.sub(runs, lambda found: b" " if found[2] else found[1] or b"", data)
    quotes, codes, end = _positions(data, b'"'), np.frombuffer(data, np.uint8), re.escape(separator)
    outside = codes[quotes[::2] - 1].tobytes() + codes[1:][quotes[1::2]].tobytes()
    if len(quotes) % 2 == 0 and not outside.translate(None, f'{separator}\n"'.encode()):
        return data, quotes
    with_a_mark = rf'(?<![^{end}\n])(?=[^{end}\n"]*+")'
    cell = rf'{with_a_mark}(?: *({_QUOTED}) *(?=[{end}\n])|((?:"[^"\n]*")?[^{end}\n]*))'
    return (data := re.sub(cell.encode(), requoted, data)), _positions(data, b'"')


def _separator(head: str, request: Request) -> str:
    """The one that splits the most lines into the same number of cells."""
    numbered = enumerate(head.split("\n"), start=1)
    head = "\n".join(line for at, line in numbered if line.strip() and at not in request.skip_rows)
    if re.match(rf"{_QUOTED}( {_QUOTED})*\n{_QUOTED} [^\s,;|]", head):  # As R's `write.table` does.
        return " "
    edge = rf"[^{_SEPARATORS} \n]"
    quoted = f"(?<!{edge}){_QUOTED}(?!{edge})"
    head = re.sub(quoted, lambda cell: "".join(re.findall(edge, cell[0][1:-1])) or "_", head)
    lines = head.split("\n")[:200]

    def agreeing(separator: str | None) -> tuple[int, int]:
        """How many lines have the commonest width, and that width."""
        widths = Counter(len(line.split(separator)) for line in lines)
        return max(((n, width) for width, n in widths.items() if width > 1), default=(0, 1))

    votes = {separator: agreeing(separator)[0] for separator in _SEPARATORS}
    best, (spaced, width) = max(votes, key=votes.__getitem__), agreeing(None)
    # Spaces also occur in labels such as `Grade 2`, so they have to part the header too, and all
    # lines but for a title and a note. Some of the cells have to be numbers.
    parted = (width > 2 or " " in lines[0].strip()) and not request.matches(lines[:1])
    usual = spaced >= max(len(lines) - 2, 1 + (width < 3)) and votes[best] < len(lines) / 2
    if parted and usual and any(map(PLAIN.fullmatch, " ".join(lines[1:10]).split())):
        return " "
    return best if votes[best] else ";"  # One column, in which a comma is no separator.
