"""Delimited text: its encoding, its separator, and its records."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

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
_HEAD, _BLOCK = 200_000, 2**17
_INSIDE = r'(?:[^"]++|"")*+'


class Dialect:
    """Python's own reader limits a cell's length for the whole process, so this one splits."""

    def __init__(self, separator: str) -> None:
        self.separator, s = separator, re.escape(separator)
        after = "" if separator == " " else " *"
        self._cell = re.compile(rf' *(?:"({_INSIDE})"{after}|("{_INSIDE}\Z)|([^{s}]*))(?:{s}|\Z)')

    def cells(self, record: str) -> list[str] | None:
        """None if a quotation is still open at its end. `"Fine" she said` is plain text."""
        record = record.removesuffix("\n")
        if '"' not in record:
            return record.split(self.separator.strip(" ") or None)
        found = self._cell.findall(record + self.separator)[:-1]
        return None if found[-1][1] else [a.replace('""', '"') + b for a, _, b in found]


class Text(Dialect):
    """A file's bytes, which can be read as records again. It fills in `request.separator`."""

    def __init__(self, data: bytes, request: Request) -> None:
        self._data, self._request, self._encoding = data, request, _encoding(data, request)
        head = self._lines().read(_HEAD)
        if odd := re.match(
            r'(?i)\s*(?:\[\s*[{\[]|\{\s*"|(<)[!?]?(doctype|html|table|xml|me?ta))', head
        ):
            raise InputError(
                f"this is {'HTML or XML' if odd[1] else 'JSON'}, whatever its suffix. Convert it "
                "to CSV, as pandas or Excel can."
            )
        declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', head)  # As Excel understands it.
        request.skip_rows |= {1} if declared else set()
        request.separator = request.separator or (declared[1] if declared else _separator(head))
        super().__init__(request.separator)

    def _lines(self) -> io.TextIOWrapper:
        codec = "utf-8-sig" if codecs.lookup(self._encoding).name == "utf-8" else self._encoding
        return io.TextIOWrapper(io.BytesIO(self._data), codec, errors="replace")

    def records(self, width: int | None = None) -> Iterator[tuple[int, str | list[str]]]:
        """With their first lines' numbers. Tidy lines of this width come as written, in blocks."""
        source, number = self._lines(), 1
        while block := source.read(_BLOCK):
            is_last, block = len(block) < _BLOCK, block + source.readline()
            if width and not is_last and (lines := self._tidy_lines(block, width)):
                yield number, block
                number += lines
                continue
            for line in (rest := io.StringIO(block)):
                cells, lines = self._joined(number, line, chain(rest, source))
                yield number, cells
                number += lines

    def _tidy_lines(self, block: str, width: int) -> int:
        """How many lines there are, if each is one record of this width, and otherwise zero."""
        separator = self.separator.encode()
        loose = ("  ", "\n ", " \n") if separator == b" " else (f'{self.separator} "', '" ')
        if " " in block and any(text in block for text in loose):
            return 0
        marks = block.encode().translate(None, bytes(set(range(256)) - set(separator + b'"\n')))
        marks = re.sub(rb'"[^"\n]*"', b"", marks.replace(b'""', b""))
        lines = marks.count(b"\n")
        return lines * (marks == (separator * (width - 1) + b"\n") * lines)

    def _joined(self, number: int, line: str, lines: Iterator[str]) -> tuple[list[str], int]:
        """The cells of the record that starts with this line, and how many lines it takes."""
        later: list[str] = []
        while (found := self.cells(line + "".join(later))) is None:
            for text in lines:
                later.append(text)
                if '"' in text.replace('""', ""):
                    break
            else:
                break
        if found is None or (
            later and sum(cell.count("\n") for cell in found if cell[:1] != '"') < len(later)
        ):
            raise InputError(
                f"a quotation mark in or after line {number} is out of place. Close it, and double "
                "any that is part of a text."
            )
        # Two stray quotation marks make one cell of all the records between them.
        records = sum(text.count(self.separator) == len(found) - 1 for text in later)
        if len(found) > 2 and 2 * records > len(later):
            self._request.notes.append(
                f"quotation marks join lines {number} to {number + len(later)} into one row, "
                "though they look like rows of their own. If they are, remove the marks."
            )
        return found, 1 + len(later)


def _encoding(data: bytes, request: Request) -> str:
    """A byte that it cannot decode stops only a column that holds it."""
    try:
        if encoding := request.encoding or _marked(data):
            return codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Pass one such as 'cp1252'.") from None
    # Text in a code page is hardly ever valid UTF-8, so a file that mostly is has been damaged.
    foreign = b"" if data.isascii() else b" ".join(re.findall(rb"[\x80-\xff]+", data)[:_HEAD])
    text = foreign.decode(errors="replace").replace(" ", "")
    if 2 * text.count("\ufffd") <= len(text):
        return "utf-8"

    def names_found(page: str) -> int:
        head = folded(data[:_HEAD].decode(page, errors="replace"))
        return sum(folded(name) in head for name in request.columns or ())

    # The wrong page garbles labels, but no number. The wanted names may show the right one.
    for page in sorted(_CODE_PAGES, key=names_found, reverse=True):
        with suppress(UnicodeDecodeError):
            data.decode(page)
            break
    request.notes.append(
        f"it is not UTF-8, so it is read as {page}. If its letters look wrong, name the right "
        "encoding with encoding=."
    )
    return page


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


def _separator(head: str) -> str:
    """The one that splits the most lines into the same number of cells."""
    lines = [line for line in head.split("\n")[:200] if line.strip()]

    def split(separator: str) -> list[list[str]]:
        return list(filter(None, map(Dialect(separator).cells, lines)))

    def agreeing(separator: str) -> int:
        return max(
            Counter(len(row) for row in split(separator) if len(row) > 1).values(), default=0
        )

    best, (header, *rows) = max(_SEPARATORS, key=agreeing), split(" ") or [[]]
    spaced = rows and len(header) > 1 and any(PLAIN.fullmatch(x) for row in rows[:9] for x in row)
    if spaced and agreeing(" ") >= max(len(rows) - 1, 1) and 2 * agreeing(best) < len(lines):
        return " "
    return best if agreeing(best) else ";"  # One column, in which a comma is no separator.
