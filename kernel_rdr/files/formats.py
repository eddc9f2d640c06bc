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
from typing import Any, NamedTuple

import pandas as pd

from kernel_rdr.errors import InputError, listing
from kernel_rdr.extras import optional
from kernel_rdr.files import r_data
from kernel_rdr.files.spelling import Request, position_of, trimmed
from kernel_rdr.files.text import Text
from kernel_rdr.files.untyped import Untyped
from kernel_rdr.memory import free_memory

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_NOT_DATA = re.compile(
    r"(?i)__MACOSX/|/$|(^|/)(\.|read.?me|licen[cs]e|codebook)|\.(md|pdf|docx?|html?)$"
)
_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
_CELL_BYTES = 16  # A number, and its copy while the parts of a column are joined.


class Typed(NamedTuple):
    """A format that stores each column's type, and perhaps a label for each code."""

    frame: pd.DataFrame
    value_labels: Mapping[Any, Mapping[Any, str]] = {}


def load(path: Path, request: Request) -> Untyped | Typed:
    """The first bytes decide, since text is often saved under the suffix `.xls`."""
    if path.is_dir() or (path.is_file() and _starts_with(path, b"PAR1")):
        return _parquet(path, request)
    _require_room(2 * path.stat().st_size if str(path) != "-" else 0)
    data = _unzipped(_all_of(sys.stdin.buffer) if str(path) == "-" else path.read_bytes())
    for mark, library in _COMPRESSIONS.items():
        if re.match(mark, data):
            data = _all_of(library.open(io.BytesIO(data)))
    old_stata = data[:1] in [bytes([v]) for v in range(104, 116)] and data[1:3] in (
        b"\1\1",
        b"\2\1",
    )
    if old_stata:
        return _statistical("dta", io.BytesIO(data), request)
    for marks, reader in _READERS.items():
        if data.startswith(marks):
            return reader(io.BytesIO(data), request)
    text = Text(data, request)
    table = Untyped(text.records, request, text.cells)
    _require_room(
        _CELL_BYTES * len(table.chosen) * data.count(b"\n", 0, 2**20) * max(len(data) / 2**20, 1)
    )
    return table


def _require_room(size: float) -> None:
    if size > free_memory():
        raise MemoryError


def _all_of(source: Any) -> bytes:
    """A stream, whose size shows only as it is read."""
    whole = io.BytesIO()
    while whole.write(source.read(2**24)):
        _require_room(whole.tell())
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


def _starts_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _parquet(source: Any, request: Request) -> Typed:
    parquet = optional("pyarrow.parquet", "files", "Reading Parquet")
    # By default, a column that names the folders would come back as categories.
    folders = optional("pyarrow.dataset", "files", "Reading Parquet").partitioning(flavor="hive")
    dataset = parquet.ParquetDataset(source, partitioning=folders)
    names = dataset.schema.names
    if not names:
        raise InputError("this folder has no Parquet files. Name a file.")
    wanted = [names[position] for position in request.chosen(names).values()]
    _require_room(_CELL_BYTES * len(wanted) * sum(part.count_rows() for part in dataset.fragments))
    return _arrow(dataset.read(list(dict.fromkeys(wanted))))


def _feather(source: Any, request: Request) -> Typed:
    table = optional("pyarrow.feather", "files", "Reading Feather").read_table(source)
    return _arrow(table.select(list(request.chosen(table.column_names).values())))


def _arrow(table: Any) -> Typed:
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    for name in (field.name for field in table.schema if "int" in str(field.type)[:4]):
        if frame[name].dtype == object:  # Floats would merge large identifiers.
            frame[name] = (
                frame[name].astype(float)
                if frame[name].dropna().abs().max() < 2**53
                else pd.array(frame[name].tolist())
            )
    return Typed(frame.drop(columns="__index_level_0__", errors="ignore"))


def _statistical(kind: str, source: Any, request: Request) -> Typed:
    """A file of Stata, SPSS or SAS. A date out of range stays the number that is stored."""
    read = getattr(optional("pyreadstat", "files", "Reading Stata, SPSS or SAS"), f"read_{kind}")

    def attempt(**options: Any) -> Any:
        for encoding, dates in product(
            [request.encoding or None, request.encoding or "WINDOWS-1252"], (False, True)
        ):
            try:
                found = read(
                    io.BytesIO(source.getvalue()),
                    encoding=encoding,
                    disable_datetime_conversion=dates,
                    **options,
                )
            except Exception as error:
                failure = error
                continue
            if encoding != request.encoding:
                request.notes.append("it is read as cp1252. If that is wrong, pass encoding=.")
            return found
        raise failure

    names = attempt(metadataonly=True)[1].column_names
    frame, meta = attempt(usecols=[names[at] for at in request.chosen(names).values()])
    return Typed(frame, meta.variable_value_labels)


def _workbook(source: Any, request: Request) -> Untyped:
    calamine = optional("python_calamine", "files", "Reading a workbook")
    book = calamine.load_workbook(source)
    names = book.sheet_names
    by_name = isinstance(request.sheet, str) and request.sheet in names
    if not by_name and str(request.sheet).isdigit() and int(str(request.sheet)) < len(names):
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
        request.notes.append(
            f"sheet {best!r} is read, and not {listing(rivals)}. Choose another with sheet=."
        )
    return Untyped(lambda width=None: enumerate(sheets[best], start=1), request)


_READERS: dict[tuple[bytes, ...], Callable[[Any, Request], Untyped | Typed]] = {
    (b"PAR1",): _parquet,
    (b"ARROW1", b"FEA1"): _feather,
    r_data.MARKS: lambda source, request: Typed(r_data.r_frame(source.getvalue(), request)),
    (b"<stata_dta>",): partial(_statistical, "dta"),
    (b"$FL2", b"$FL3"): partial(_statistical, "sav"),
    (_SAS,): partial(_statistical, "sas7bdat"),
    (b"HEADER RECORD*******LIB",): partial(_statistical, "xport"),
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): _workbook,
}
