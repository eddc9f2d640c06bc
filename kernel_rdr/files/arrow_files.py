"""Parquet, as one file or as a folder of them, and Feather."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import feather

from kernel_rdr.errors import InputError
from kernel_rdr.files.spelling import Request
from kernel_rdr.memory import require_room


def parquet_frame(source: Any, request: Request) -> pd.DataFrame:
    """The files of a folder may differ in their columns, and in how they store a number."""
    from pyarrow import dataset, parquet  # They are slow to import.

    folder = isinstance(source, Path) and source.is_dir()
    files = [source]
    if folder:
        found = dataset.dataset(source, pa.schema([]), "parquet").files
        files = [name for name in found if not re.search(r"(?i)(/readme|\.(md|txt|json))$", name)]
    if not files:
        raise InputError("this folder has no Parquet files. Name a file.")
    footers = list(map(parquet.read_metadata, files))
    schemas = [footer.schema.to_arrow_schema() for footer in footers]
    paths = (Path(file).relative_to(source) if folder else Path() for file in files)
    implied = list(map(_implied, schemas, (footer.num_rows for footer in footers), paths))
    both = zip(schemas, implied, strict=True)
    names = list({name: None for one, more in both for name in (*one.names, *more)})
    wanted = [names[position] for position in request.chosen(names).values()]
    require_room(16 * len(wanted) * sum(footer.num_rows for footer in footers))
    tables = []
    for file, schema, more in zip(files, schemas, implied, strict=True):
        table = parquet.ParquetFile(file).read([name for name in wanted if name in schema.names])
        own = dict(zip(table.column_names, table.columns, strict=True)) | more
        tables.append(pa.table({name: own.get(name, pa.nulls(len(table))) for name in wanted}))
    return _frame(_stacked(tables))


def feather_frame(source: Any, request: Request) -> pd.DataFrame:
    table = feather.read_table(source)
    for name, values in _implied(table.schema, len(table), Path()).items():
        table = table.append_column(name, values)
    return _frame(table.select(list(request.chosen(table.column_names).values())))


def _implied(schema: pa.Schema, rows: int, path: Path) -> dict[str, pa.Array]:
    """Columns that are not stored: an index of consecutive integers, and the names of folders."""
    found: dict[str, pa.Array] = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") is not None:
            numbers = range(index["start"], index["stop"], index["step"])
            found |= {str(index["name"]): pa.array(numbers)} if len(numbers) == rows else {}
    for key, value in re.findall(r"([^/=]+)=([^/]*)/", path.as_posix()):
        text = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        found[unquote(key)] = pa.repeat(text, rows)
    return {name: values for name, values in found.items() if name not in schema.names}


def _stacked(tables: list[pa.Table]) -> pa.Table:
    """Where files differ, booleans become numbers, and categories their values."""
    types = pd.DataFrame(dict(zip(t.column_names, t.schema.types, strict=True)) for t in tables)

    def plain(field: pa.Field) -> pa.Field:
        kind = getattr(field.type, "value_type", field.type)
        kind = pa.int8() if pa.types.is_boolean(kind) else kind
        mixed = len(set(types[field.name]) - {pa.null()}) > 1
        return field.with_type(kind) if mixed else field

    try:
        alike = [table.cast(pa.schema(map(plain, table.schema))) for table in tables]
        return pa.concat_tables(alike, promote_options="permissive")
    except pa.ArrowTypeError as error:
        raise InputError(f"its files disagree ({error}). Store that column in one way.") from None


def _frame(table: pa.Table) -> pd.DataFrame:
    for at, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):  # A long one may be an identifier, which text keeps.
            numbers = (text := table[at].cast(pa.string())).cast(pa.float64())
            long = (pc.max(pc.abs(numbers)).as_py() or 0) >= 2**53
            long = long and (not field.type.scale or len(numbers.unique()) < len(text.unique()))
            table = table.set_column(at, field.name, text if long else numbers)
    frame = table.to_pandas(ignore_metadata=True)
    for name in (field.name for field in table.schema if pa.types.is_integer(field.type)):
        if table[name].null_count and frame[name].abs().max() >= 2**53:
            frame[name] = pd.array(table[name].to_pylist())  # Floats would merge identifiers.
    return frame.drop(columns="__index_level_0__", errors="ignore")
