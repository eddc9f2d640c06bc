"""Each file format, read by its own library."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from kernel_rdr.errors import InputError, listing
from kernel_rdr.extras import optional
from kernel_rdr.files.spelling import Request, position_of, trimmed
from kernel_rdr.files.text import text_rows
from kernel_rdr.files.untyped import Untyped, tabulated

_COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cf")


class Typed(NamedTuple):
    """A format that stores each column's type, and perhaps a label for each code."""

    frame: pd.DataFrame
    value_labels: Mapping[Any, Mapping[Any, str]] = {}


def load(path: Path, request: Request) -> Untyped | Typed:
    """The first bytes decide, since text is often saved under the suffix `.xls`."""
    if path.is_dir() or (path.is_file() and _starts_with(path, b"PAR1")):
        return _parquet(path, request)
    data = _unzipped(path.read_bytes())
    for mark, library in _COMPRESSIONS.items():
        if data.startswith(mark):
            data = library.decompress(data)
    old_stata = data[:1] in [bytes([v]) for v in range(104, 116)] and data[1:3] in (
        b"\1\1",
        b"\2\1",
    )
    if old_stata:
        return _stata(io.BytesIO(data), request)
    for marks, reader in _READERS.items():
        if data.startswith(marks):
            return reader(io.BytesIO(data), request)
    return tabulated(text_rows(data, request), request, "line")


def _unzipped(data: bytes) -> bytes:
    """The only file of an archive. A workbook is an archive too, but of several."""
    if not data.startswith(b"PK\3\4"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX/" in n)]
        return archive.read(files[0]) if len(files) == 1 else data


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
    table = dataset.read(list(dict.fromkeys(wanted)))
    frame = table.to_pandas(ignore_metadata=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if (
            "int64" in str(column.type)
            and frame[name].dtype == float
            and frame[name].abs().max() >= 2**53
        ):
            frame[name] = pd.array(column.to_pylist())  # Floats would merge large identifiers.
    return Typed(frame.drop(columns="__index_level_0__", errors="ignore"))


def _stata(source: Any, request: Request) -> Typed:
    frame, meta = _readstat("Stata").read_dta(source, encoding=request.encoding)
    return Typed(frame, meta.variable_value_labels)


def _spss(source: Any, request: Request) -> Typed:
    frame, meta = _readstat("SPSS").read_sav(source, encoding=request.encoding)
    return Typed(frame, meta.variable_value_labels)


def _sas(source: Any, request: Request) -> Typed:
    return Typed(_readstat("SAS").read_sas7bdat(source, encoding=request.encoding)[0])


def _sas_transport(source: Any, request: Request) -> Typed:
    return Typed(_readstat("SAS").read_xport(source, encoding=request.encoding)[0])


def _readstat(program: str) -> Any:
    return optional("pyreadstat", "files", f"Reading a {program} file")


def _workbook(source: Any, request: Request) -> Untyped:
    calamine = optional("python_calamine", "files", "Reading a workbook")
    book = calamine.load_workbook(source)
    names = book.sheet_names
    if isinstance(request.sheet, int) and 0 <= request.sheet < len(names):
        names = [names[request.sheet]]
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
    return tabulated(enumerate(sheets[best], start=1), request, "row")


_READERS: dict[tuple[bytes, ...], Callable[[Any, Request], Untyped | Typed]] = {
    (b"PAR1",): _parquet,
    (b"<stata_dta>",): _stata,
    (b"$FL2", b"$FL3"): _spss,
    (_SAS,): _sas,
    (b"HEADER RECORD*******LIB",): _sas_transport,
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): _workbook,
}
