"""R's own files: `.rds` with one data frame, and `.RData` with any objects.

R stores a factor, a date or a long integer as plain numbers with a class. So each column is
converted here by its class, and one of an unknown class is never passed on in silence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.errors import InputError, argument, listing
from kernel_rdr.extras import optional
from kernel_rdr.files.spelling import Request, position_of

MARK = rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d{6}\n"
#: Classes whose stored numbers are their values.
_PLAIN = {"ts", "AsIs", "difftime", "hms", "labelled", "haven_labelled", "matrix", "array"}
_PLAIN |= {"numeric", "double", "integer", "character", "logical"}


class _Object:
    """One node of the file. Nothing is converted before it is asked for."""

    def __init__(self, node: Any, convert: Callable[[Any], Any]) -> None:
        self.node, self._convert = node.referenced_object or node, convert
        self.attributes = self._tagged(self.node.attributes)

    @property
    def values(self) -> Any:
        return self._convert(replace(self.node, attributes=None))

    def get(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].values.tolist() if attribute in self.attributes else []

    def members(self) -> list[tuple[str, "_Object"]]:
        """Of a workspace, a list or a data frame."""
        if self.node.info.type.name != "VEC":
            return list(self._tagged(self.node).items())
        pairs = zip(self.get("names"), self.node.value, strict=False)
        return [(name, _Object(node, self._convert)) for name, node in pairs]

    def _tagged(self, node: Any) -> dict[str, "_Object"]:
        found = {}
        while node is not None and node.info.type.name == "LIST":
            found[str(self._convert(node.tag))] = _Object(node.value[0], self._convert)
            node = node.value[1]
        return found


def r_frame(data: bytes, request: Request) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """With its value labels. Of several frames, `sheet` or else the wanted columns choose one."""
    rdata = optional("rdata", "files", "Reading a file of R")
    parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")

    def convert(node: Any) -> Any:
        encoding = request.encoding or "utf-8"
        return rdata.conversion.convert(replace(parsed, object=node), default_encoding=encoding)

    whole = _Object(parsed.object, convert)
    objects = [("data", whole)] if "data.frame" in whole.get("class") else whole.members()
    frames = {name: one for name, one in objects if "data.frame" in one.get("class")}
    if not (names := list(frames)):
        raise InputError("it holds no data frame. In R, save as.data.frame() of the object.")
    if request.sheet is not None:
        names = [names[position_of(request.sheet, names, "data frame")]]
    matches = {name: request.matches(frames[name].get("names")) for name in names}
    if len(names := [name for name in names if matches[name] == max(matches.values())]) > 1:
        raise InputError(
            f"it holds the data frames {listing(names)}. Choose one with " + argument("sheet") + "."
        )
    columns, found, labels = frames[names[0]].members(), {}, {}
    for name, column in (columns[at] for at in request.chosen([n for n, _ in columns]).values()):
        if column.node.info.type.name == "VEC" or np.prod(column.get("dim")[1:]) > 1:
            problem = f"column {name!r} is a list or a matrix. In R, give each part its own column."
            if request.columns is not None:
                raise InputError(problem)
            request.notes.append(f"{problem} It is left out.")
            continue
        found[name] = _column(name, column, request)
        if codes := column.attributes.get("labels"):
            labels[name] = dict(zip(column.get("labels"), codes.get("names"), strict=False))
    return pd.DataFrame(found), labels


def _column(name: str, column: _Object, request: Request) -> pd.Series:
    classes, stored = column.get("class"), column.values
    if "factor" in classes:  # A level may be NA itself.
        levels = np.array([None, *column.get("levels")], dtype=object)
        known = [level for level in levels if level is not None]
        values = levels[np.ma.filled(stored, 0)]
        return pd.Series(pd.Categorical(values, known, "ordered" in classes))
    if "integer64" in classes:
        bits = np.asarray(stored, dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
    kinds = {"i": "Int32", "b": "boolean", "U": "string", "O": "string"}
    values = pd.Series(stored, dtype=kinds.get(stored.dtype.kind))
    if "Date" in classes or "POSIXct" in classes:
        seconds = (values.astype(float) * (86_400 if "Date" in classes else 1)).to_numpy()
        # Nanoseconds end in 2262, and 9999-12-31 is a common way to write "never".
        known = np.abs(seconds) < 9e12
        ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).view("datetime64[us]")
        times = pd.Series(ticks).where(known).dt.tz_localize("UTC")
        zone = [*filter(None, column.get("tzone")), "UTC"][0]
        return times.dt.tz_convert(zone).dt.tz_localize(None)
    if classes and not _PLAIN.intersection(classes[:2]):
        request.notes.append(
            f"column {name!r} has R's class {classes[0]!r}, and is read as the values that R "
            "stores for it. Check them, or convert the column in R first."
        )
    declared = values.isin(column.get("na_values"))
    if limits := column.get("na_range"):
        declared |= values.between(*limits)
    return values.mask(declared)
