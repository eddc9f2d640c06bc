"""Each file format, read by its own library."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kernel_rdr.errors import InputError, argument, listing
from kernel_rdr.extras import optional
from kernel_rdr.files import r_data
from kernel_rdr.files.arrow_files import feather_frame, parquet_frame
from kernel_rdr.files.bulk import Contents, tabulated
from kernel_rdr.files.encoding import as_utf8
from kernel_rdr.files.spelling import STORED, Request, position_of, trimmed
from kernel_rdr.files.strings import TEXT
from kernel_rdr.files.text import Sheet, record, text_sheet
from kernel_rdr.memory import require_room

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_PARQUET = rb"PAR1[\0-\x08\x0e-\x1f]"  # A header of text may start with those letters too.
_NOT_DATA = re.compile(
    r"(?i)__MACOSX/|/$|(^|/)(\.|read.?me|licen[cs]e|codebook)|\.(md|pdf|docx?|html?)$"
)


def load(path: Path, request: Request) -> Contents:
    """The first bytes decide, since text is often saved under the suffix `.xls`."""
    if path.is_dir() or (path.is_file() and re.match(_PARQUET, pa.OSFile(str(path)).read(5))):
        return _parquet(path, request)
    require_room(2 * path.stat().st_size if str(path) != "-" else 0)
    data = _unzipped(_all_of(sys.stdin.buffer) if str(path) == "-" else path.read_bytes())
    for mark, library in _COMPRESSIONS.items():
        if re.match(mark, data):
            data = _all_of(library.open(io.BytesIO(data)))
    for mark, reader in _READERS.items():
        if re.match(mark, data):
            return reader(io.BytesIO(data), request)
    data = as_utf8(data, request)
    return tabulated(text_sheet(data, request), request)


def _all_of(source: Any) -> bytes:
    """A stream, whose size shows only as it is read."""
    whole = io.BytesIO()
    while whole.write(source.read(2**24)):
        require_room(whole.tell())
    return whole.getvalue()


def _unzipped(data: bytes) -> bytes:
    """The only file of data in an archive. A workbook is an archive too, and stays one."""
    if not data.startswith(b"PK\3\4"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(names := archive.namelist()):
            return data
        if len(files := [name for name in names if not _NOT_DATA.search(name)] or names) != 1:
            raise InputError(f"this archive holds {listing(files)}. Unpack it, and name one.")
        return _all_of(archive.open(files[0]))


def _typed(frame: pd.DataFrame, request: Request, labels: Mapping = {}) -> Contents:
    """A frame from a format that stores each column's type, and perhaps a label for each code."""
    chosen = request.chosen(frame.columns)
    columns = {name: frame.iloc[:, at].infer_objects() for name, at in chosen.items()}
    labels = {name: labels[one.name] for name, one in columns.items() if one.name in labels}
    for name, column in columns.items():
        if pd.api.types.infer_dtype(column) == "string":
            columns[name] = pa.table([column.astype("string").fillna("")], [""])[0].cast(TEXT)
    return Contents(columns, labels, shown_marks={"."}, labels={*labels, *request.categorical})


def _parquet(source: Any, request: Request) -> Contents:
    return _typed(parquet_frame(source, request), request)


def _r(source: Any, request: Request) -> Contents:
    frame, labels = r_data.r_frame(source.read(), request)
    return _typed(frame, request, labels)


def _statistical(kind: str, source: Any, request: Request) -> Contents:
    """A file of Stata, SPSS or SAS. A date out of range stays the number that is stored."""
    read = getattr(optional("pyreadstat", "files", "Reading Stata, SPSS or SAS"), f"read_{kind}")

    pages = request.encoding or None, request.encoding or "WINDOWS-1252"

    def attempt(**options: Any) -> Any:
        for page, raw in product(pages, [False, True]):
            source.seek(0)
            try:
                found = read(source, encoding=page, disable_datetime_conversion=raw, **options)
            except Exception as error:
                failure = error
                continue
            if page != pages[0]:
                remedy = "If that is wrong, pass " + argument("encoding") + "."
                request.notes.append("it is read as cp1252. " + remedy)
            return found
        raise failure

    names = attempt(metadataonly=True)[1].column_names
    frame, meta = attempt(usecols=[names[at] for at in request.chosen(names).values()])
    return _typed(frame, request, meta.variable_value_labels)


def _workbook(source: Any, request: Request) -> Contents:
    calamine = optional("python_calamine", "files", "Reading a workbook")
    book = calamine.load_workbook(source)
    names = book.sheet_names
    if request.sheet not in names and str(request.sheet) in map(str, range(len(names))):
        names = [names[int(str(request.sheet))]]
    elif request.sheet is not None:
        names = [names[position_of(request.sheet, names, "sheet")]]
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}

    def merit(name: str) -> int:
        if request.columns is not None:
            return max(map(request.matches, sheets[name][:200]), default=0)
        return sum(bool(trimmed(cell)) for cells in sheets[name][:200] for cell in cells)

    best = max(names, key=merit)
    rivals = [name for name in names if name != best and merit(name) > 0.9 * merit(best)]
    if rivals:
        remedy = "Choose another with " + argument("sheet") + "."
        request.notes.append(f"sheet {best!r} is read, and not {listing(rivals)}. " + remedy)
    rows = [[x if isinstance(x, str) else STORED + trimmed(x) for x in row] for row in sheets[best]]
    return tabulated(Sheet(pa.array(map(record, rows), TEXT), np.arange(len(rows)) + 1), request)


_READERS: dict[bytes, Callable[[Any, Request], Contents]] = {
    _PARQUET: _parquet,
    rb"(ARROW1|FEA1)\0": lambda source, request: _typed(feather_frame(source, request), request),
    r_data.MARK: _r,
    b"<stata_dta>|[h-s][\1\2]\1": partial(_statistical, "dta"),
    rb"\$FL[23]": partial(_statistical, "sav"),
    rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf": partial(_statistical, "sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(_statistical, "xport"),
    b"PK\3\4|\xd0\xcf\x11\xe0": _workbook,
}
