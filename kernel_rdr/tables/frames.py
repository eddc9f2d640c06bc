"""The caller's frames, of whichever library, and the names of their columns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, count, suggestion

Name = Hashable
Names = Name | Iterable[Name]


def as_names(names: Any) -> list[Name]:
    """One column name or several, as a list. A set is sorted, so that results repeat."""
    if names is None:
        return []
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [names]
    if hasattr(names, "columns") or getattr(names, "ndim", 1) > 1:
        raise InputError("Roles take the names of columns, not their values. Pass a list of names.")
    return sorted(names, key=str) if isinstance(names, set | frozenset) else list(names)


def optional_name(name: Name | None) -> list[Name]:
    """A role that has one column or none, as a list."""
    return [] if name is None else [name]


def at_least_one(role: str, names: Names) -> list[Name]:
    if listed := as_names(names):
        return listed
    raise InputError(f"{role} is empty. Name at least one column, or use treatment_effect.")


def is_tuple_name(value: Any, frame: Any) -> bool:
    """Whether a tuple names one column, as under a MultiIndex, and not several."""
    return isinstance(value, tuple) and value in list(getattr(frame, "columns", ()))


def per_frame(argument: str, value: Any, given: Sequence[Any]) -> list[Any]:
    """`sample_weight` or `cluster`: one name for all frames, or a name or None for each."""
    frames = len(given)
    if is_tuple_name(value, given[0]) or not isinstance(value, list | tuple):
        return [value] * frames
    if len(value) != frames:
        raise InputError(
            f"{argument} lists {count(len(value), 'name')} for {count(frames, 'frame')}. "
            "Pass one column name, or a name or None for each frame."
        )
    return list(value)


def open_frame(frame: Any, name: str) -> Any:
    """A pandas frame as it is, and any other through narwhals."""
    if not isinstance(frame, pd.DataFrame):
        try:
            frame = nw.from_native(frame, eager_only=True)
        except TypeError:
            kind = f"{type(frame).__module__.partition('.')[0]}.{type(frame).__name__}"
            kind = kind.removeprefix("builtins.")
            raise InputError(
                f"{name} must be a pandas or Polars data frame, not a {kind}. "
                "Collect a lazy frame first, and use Design for arrays."
            ) from None
    if len(frame) == 0:
        raise InputError(f"{name} is empty: it has no rows. Check the filter that produced it.")
    return frame


def value_labels(frame: Any) -> Mapping[Name, Mapping[Any, str]]:
    """For some columns, the label of each code, as `read_table` leaves them."""
    return frame.attrs.get("value_labels", {}) if isinstance(frame, pd.DataFrame) else {}


def gaps_in(values: pd.Series) -> Array:
    gaps = values.isna().to_numpy()
    if pd.api.types.is_float_dtype(values):  # Nullable floats can hold NaN beside NA.
        gaps = gaps | np.isnan(values.to_numpy(dtype=np.float64, na_value=np.nan))
    return gaps


def check_roles(frame: Any, name: str, roles: Mapping[str, Sequence[Name]]) -> None:
    """Each role names columns that `frame` has once, and no column has two roles."""
    taken: dict[Name, str] = {}
    available = list(frame.columns)
    for role, names in roles.items():
        for column in names:
            if not isinstance(column, Hashable) or getattr(column, "shape", False):
                raise InputError(
                    f"{role} takes a column's name, not a {type(column).__name__}. "
                    f"Put the values in {name} and pass the name."
                )
            if column not in available:
                raise InputError(
                    f"{role}: {name} has no column {column!r}. {suggestion(column, available)}"
                )
            if available.count(column) > 1:
                raise InputError(f"{name} has several columns named {column!r}. Keep one.")
            if taken.get(column) == role:
                raise InputError(f"Column {column!r} is listed twice in {role}. List it once.")
            # Adjusting for the cluster or the survey weight is ordinary practice.
            shared = role in ("sample_weight", "cluster") and taken.get(column) == "covariates"
            if column in taken and not shared:
                both = f"{taken[column]} and {role}"
                raise InputError(f"Column {column!r} has two roles, {both}. Remove it from one.")
            taken.setdefault(column, role)


def read_column(frame: Any, column: Name) -> pd.Series:
    """A column as it is, indexed by position."""
    if isinstance(frame, pd.DataFrame):
        values = frame[column].set_axis(pd.RangeIndex(len(frame)))
        if _needs_arrow(getattr(values.dtype, "pyarrow_dtype", None)):
            return _from_arrow(values.array.__arrow_array__())
        return values.astype(np.float32) if values.dtype == np.float16 else values
    series = frame.get_column(column)
    if _needs_arrow(getattr(series.to_native(), "type", None)):
        return _from_arrow(series.to_native())
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), categories=series.dtype.categories))
    if series.dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype="category")
    if series.dtype.is_integer() and (series.null_count() or "128" in str(series.dtype)):
        return pd.Series(series.to_list(), dtype=object)  # Floats would merge large identifiers.
    return pd.Series(series.to_numpy() if series.dtype.is_numeric() else series.to_list())


def _needs_arrow(kind: Any) -> bool:
    """pandas cannot select rows of Arrow's dictionaries and string views."""
    return hasattr(kind, "index_type") or str(kind) == "string_view"


def _from_arrow(values: Any) -> pd.Series:
    """A dictionary's levels keep their order."""
    plain = pd.Series(values.to_pylist(), dtype=object)
    if not hasattr(values.type, "index_type"):
        return plain
    levels = dict.fromkeys(x for chunk in values.chunks for x in chunk.dictionary.to_pylist())
    return plain.astype(pd.CategoricalDtype([x for x in levels if x is not None]))


def require_complete(column: Name, values: pd.Series) -> None:
    if gaps := int(gaps_in(values).sum()):
        raise InputError(f"Column {column!r} is missing in {count(gaps, 'row')}. Drop those rows.")


def identifiers(column: Name, values: pd.Series) -> pd.Series:
    """A column that tells units apart, unless floating point may have merged some."""
    if pd.api.types.is_float_dtype(values):
        numbers = values.dropna().to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype))
        if (np.spacing(np.abs(numbers)) > 1).any():
            raise InputError(
                f"Column {column!r} holds identifiers as floating-point numbers so large that "
                "different ones may have become equal. One missing value makes pandas do that to "
                "integers. Read the column as text, or with dtype_backend='numpy_nullable'."
            )
    return values


def row_index(frame: Any) -> pd.Index:
    """The labels under which a frame's rows are reported."""
    return frame.index.copy() if isinstance(frame, pd.DataFrame) else pd.RangeIndex(len(frame))
