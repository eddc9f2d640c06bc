"""Delimited text: from bytes to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from kernel_rdr.errors import InputError
from kernel_rdr.files.numerals import PLAIN
from kernel_rdr.files.spelling import Request, folded

_MARKS = {  # The mark of UTF-32 starts with that of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *("gbk", "cp932", "cp949", "cp950", "latin-1"),
)
_SEPARATORS = "\t;|,"  # On a tie the earlier wins, since commas also occur in numbers.
_HEAD = 200_000


def text_rows(data: bytes, request: Request) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of its first line. It fills in `request.separator`."""
    text, skipped = decoded(data, request), 0
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?:\r\n?|\n)', text):  # As Excel understands it.
        text, skipped = text[declared.end() :], 1
    separator = request.separator or (declared[1] if declared else _separator(text[:_HEAD]))
    request.separator = separator
    if separator != " " and '" ' in text:  # A strict reader refuses a space after a closing quote.
        text = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = skipped + 1
    try:
        for cells in reader:
            if skipped + reader.line_num > line:
                _note_swallowed(cells, line, separator, request)
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"a quotation mark in or after line {line} is out of place ({error}). Close it, and "
            "double any that is part of a text."
        ) from None


def _note_swallowed(cells: list[str], line: int, separator: str, request: Request) -> None:
    """Two stray quotation marks make one cell of all the records between them."""
    later = separator.join(cells).split("\n")[1:]
    records = sum(text.count(separator) == len(cells) - 1 for text in later)
    if len(cells) > 2 and 2 * records > len(later):
        request.notes.append(
            f"quotation marks join lines {line} to {line + len(later)} into one row, though they "
            "look like rows of their own. If they are, remove the marks."
        )


def decoded(data: bytes, request: Request) -> str:
    encoding = request.encoding or _marked(data)
    try:
        return data.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Pass one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Text in a code page is hardly ever valid UTF-8, so a file that mostly is has been damaged.
    foreign = re.findall(r"[^\x00-\x7f]", data.decode(errors="replace"))
    if encoding or 2 * foreign.count("\ufffd") <= len(foreign):
        raise InputError(
            f"line {line} has a byte that is not valid {encoding or 'UTF-8'}. Retype it, or name "
            "the right encoding with encoding=."
        )
    return _from_code_page(data, line, request)


def _marked(data: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    head = data[:2000]  # Without a mark, UTF-16 shows by a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd > len(head) / 100 + 1:
        raise InputError("this is not a format that can be read. Save it as CSV or Parquet.")
    return None


def _from_code_page(data: bytes, line: int, request: Request) -> str:
    """The wrong page garbles labels, but no number. The wanted names may show the right one."""

    def names_found(page: str) -> int:
        head = folded(data[:_HEAD].decode(page, errors="replace"))
        return sum(folded(name) in head for name in request.columns or ())

    for page in sorted(_CODE_PAGES, key=names_found, reverse=True):
        try:
            text = data.decode(page)
        except UnicodeDecodeError:
            continue
        request.notes.append(
            f"line {line} is not UTF-8, so the file is read as {page}. If its letters look "
            "wrong, name the right encoding with encoding=."
        )
        return text
    raise AssertionError("Latin-1 decodes anything.")


def _separator(head: str) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreeing(separator: str) -> int:
        rows = csv.reader(io.StringIO(head, newline=None), delimiter=separator)
        try:
            widths = Counter(len(row) for row in islice(rows, 200) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreeing)
    if agreeing(best):
        return best
    words = [line.split() for line in head.splitlines()[:200] if line.strip()][:-1]
    if len({len(row) for row in words[1:]}) == 1 and any(map(PLAIN.fullmatch, words[1][2:])):
        return " "
    return ";"  # One column, in which a comma is no separator.
