"""Text in any encoding, as UTF-8."""

import codecs
import re
from contextlib import suppress

from kernel_rdr.errors import InputError, argument
from kernel_rdr.files.spelling import DAMAGED, Request, folded

_MARKS = {  # The mark of UTF-32 starts with that of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *("gbk", "cp932", "cp949", "cp950", "latin-1"),
)


def as_utf8(data: bytes, request: Request) -> bytes:
    """Every line ends with a line feed. A damaged byte stops only the column that holds it."""
    if (encoding := request.encoding or _marked(data)) or not data.isascii():
        data = _recoded(data, encoding, request).removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = re.sub(rb"\r(?!\n)", b"\n", data).replace(b"\r", b"")
    return data if data.endswith(b"\n") else data + b"\n"


def _recoded(data: bytes, encoding: str | None, request: Request) -> bytes:
    try:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding or "utf-8")
            return data if encoding in (None, "utf-8") else text.encode()
    except LookupError:
        raise InputError(
            argument("encoding", encoding) + " is unknown. Pass one such as 'cp1252'."
        ) from None
    # Text in a code page is hardly ever valid UTF-8, so a file that mostly is has been damaged.
    text = data.decode(encoding or "utf-8", "replace").replace("\ufffd", DAMAGED)
    if encoding or 2 * text.count(DAMAGED) <= len(text) - len(text.encode("ascii", "ignore")):
        return text.encode()

    def names_found(page: str) -> int:
        head = folded(data[:200_000].decode(page, errors="replace"))
        return sum(folded(name) in head for name in request.columns or ())

    # The wrong page garbles labels, but no number. The wanted names may show the right one.
    for page in sorted(_CODE_PAGES, key=names_found, reverse=True):
        with suppress(UnicodeDecodeError):
            text = data.decode(page)
            break
    request.notes.append(
        f"it is not UTF-8, so it is read as {page}. If its letters look wrong, name the right "
        "encoding with " + argument("encoding") + "."
    )
    return text.encode()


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
