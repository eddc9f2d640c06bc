"""`read_table`: from a file of any format to a frame that a design can take."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.doubts import Doubt, warn
from kernel_rdr.errors import InputError, argument, listing, message_of, suggestion
from kernel_rdr.extras import MissingExtra
from kernel_rdr.files.cells import GAPS, judged
from kernel_rdr.files.formats import load
from kernel_rdr.files.numerals import PLAIN, narrowed
from kernel_rdr.files.spelling import Request, folded
from kernel_rdr.files.totals import without_totals
from kernel_rdr.tables.frames import Names, as_names


def read_table(
    path: str | PathLike[str],
    columns: Names | None = None,
    *,
    categorical: Names = (),
    verbatim: Names = (),
    na_values: Any = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip_rows: Any = (),
    keep_totals: bool = False,
) -> pd.DataFrame:
    """Read text, Parquet, Feather, R, Stata, SAS, SPSS or a workbook, compressed or not.

    The format, encoding, separator, decimal mark and header are found from the contents. What
    is ambiguous raises an `InputError`, and a judgement that could matter gives a `UserWarning`.

    Parameters
    ----------
    path : str or path
        A file, a folder of Parquet files, or "-" for standard input.
    columns : names, optional
        Those to read, in any letter case, or patterns such as `"x*"`. They come back as they are
        spelt here. Without them, an ambiguous column is left as text, with a warning.
    categorical : names
        Columns whose numbers are labels. They take the file's value labels, if it has any.
    verbatim : names
        Columns of labels to keep as written: case matters, and only an empty cell is missing.
    na_values : values, or a dict of them by column
        What means missing, beside the usual spellings. In a dict, the key None is every column.
    sheet : str or int, optional
        A name, or a position from 0. The default has the `columns`, or else is the fullest.
    encoding, separator, decimal : str, optional
        Override what would be found.
    skip_rows : numbers
        Lines or rows to leave out, counted from 1 as an editor does.
    keep_totals : bool
        Keep rows whose numbers sum up those above them, and last rows that look like notes.
    """
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(
            argument("separator", separator) + " is not a separator. Pass one such as ';'."
        )
    if decimal not in (None, ".", ","):
        raise InputError(argument("decimal", decimal) + " is not a decimal mark. Pass '.' or ','.")
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table takes a file's path, not a {type(path).__name__}.")
    wanted = None if columns is None else as_names(columns)
    gaps = na_values if isinstance(na_values, Mapping) else {None: na_values}
    lists = as_names(categorical), as_names(verbatim), {x: as_names(gaps[x]) for x in gaps}
    if not all(isinstance(row, int) and row > 0 for row in as_names(skip_rows)):
        raise InputError(
            argument("skip_rows", skip_rows) + " must be the numbers of rows, such as 2 and 3."
        )
    options = sheet, encoding, separator, decimal, set(as_names(skip_rows)), keep_totals
    request, file = Request(wanted, *lists, *options), Path(path)  # type: ignore[arg-type]
    with _blamed_on(file):
        contents = load(file.expanduser(), request)
        labels, columns = contents.value_labels, judged(contents, request)
        finished = {name: _finished(name, x, labels.get(name, {}), request) for name, x in columns}
        # Without their indexes, pandas need not align the columns.
        frame = pd.DataFrame({n: getattr(x, "array", x) for n, x in finished.items()}, copy=False)
        if contents.sheet and not keep_totals:
            frame = without_totals(frame, contents.sheet, contents.mark or ".", request.notes)
    if shown := {n: x for n, x in labels.items() if not all(map(PLAIN.fullmatch, x.values()))}:
        frame.attrs["value_labels"] = shown
    for code in dict.fromkeys(code for name in frame for code in request.gaps(name)):
        matched = any((x, folded(code)) in request.matched for x in frame)
        if folded(code) not in GAPS and not matched:
            note = f"the code {code!r} of " + argument("na_values") + " matches no cell. Check it."
            request.notes.append(note)
    warn(Doubt("file_guess", f"{file.name}: " + note) for note in dict.fromkeys(request.notes))
    return frame


def _finished(name: Any, column: Any, labels: Mapping, request: Request) -> Any:
    """Codes stay numbers, as in Stata and SPSS, unless the column is declared categorical."""
    for code in request.gaps(name):
        column, coded = pd.Series(column), np.False_
        if column.dtype == "category":
            coded = column.isin([x for x in column.cat.categories if folded(x) == folded(code)])
        elif column.dtype.kind in "iuf" and PLAIN.fullmatch(str(code)):
            single = float(np.float32(code)) if float(code) % 1 else float(code)  # Stata's float.
            coded = ((column == float(code)) | (column == single)).fillna(False)
        if coded.any():
            long = column.dtype.kind in "iu" and column.abs().max() >= 2**53  # Floats would merge.
            column = (column.convert_dtypes() if long else column).mask(coded)
            column = column.cat.remove_unused_categories() if column.dtype == "category" else column
            request.matched.add((name, folded(code)))
    present = column.dropna().unique().tolist() if labels else []
    used = {code: labels[code] for code in present if code in labels}
    if used and len({float(x) for x in used.values() if PLAIN.fullmatch(x)}) == len(present):
        # R exports a factor of numbers as the codes 1, 2, ..., with the numbers as labels.
        column, used = pd.to_numeric(column.map(used)), {}
    if name in request.categorical or name in request.verbatim:
        names = {code: used.get(code, str(code)) for code in present}
        column = column.map(names) if used else pd.Series(column)
        floats = pd.api.types.is_float_dtype(column)
        whole = floats and narrowed(column.dropna().values).dtype.kind == "i"
        return (column.astype("Int64") if whole else column).astype("category")
    if used and len(present) > 2 and request.columns is not None:
        request.notes.append(
            f"column {name!r} is read as numbers, not as its labels "
            f"({listing(used.values(), 3)}). List it in "
            + argument("categorical")
            + " if they are levels, or a code in "
            + argument("na_values")
            + " if it is missing."
        )
    return column


@contextmanager
def _blamed_on(file: Path) -> Iterator[None]:
    try:
        yield
    except MissingExtra:
        raise
    except MemoryError:
        raise InputError(
            f"{file.name} is too large for the memory at hand. Name fewer columns, or read it in "
            "Python as a Dask frame."
        ) from None
    except InputError as error:
        raise InputError(f"{file.name or file}: " + message_of(error)) from None
    except FileNotFoundError:
        near = [one.name for one in file.parent.iterdir()] if file.parent.is_dir() else []
        hint = suggestion(file.name, near) if near else ""
        hint = hint if hint.startswith("Did you") else "Check the path."
        raise InputError(f"There is no file {str(file)!r}. {hint}") from None
    except Exception as error:  # Each library has errors of its own for a damaged file.
        reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"{file.name or file} cannot be read ({reason}). Check that it is whole and not "
            "protected, or save it as CSV."
        ) from error
