"""Arrays on the host: checked copies of the caller's, and rows that are built in blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kernel_rdr.errors import InputError, count

Array = NDArray[Any]
T = TypeVar("T")


def changed(original: T, **fields: Any) -> T:
    """A copy with other values in some fields, which keeps cached ones and calls no constructor."""
    other = object.__new__(type(original))
    vars(other).update(vars(original), **fields)
    return other


def on_host(values: Any) -> Any:
    """A tensor's values on the CPU and outside autograd; anything else as it is."""
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def finite_copy(values: Any, name: str, ndim: int) -> Array:
    """Copy `values` to shape (n,) if `ndim` is 1, or (n, d) if it is 2."""
    try:
        if np.iscomplexobj(on_host(values)):
            raise TypeError("it holds complex numbers")
        array = np.array(on_host(values), dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be an array of real numbers: {str(error).rstrip('.')}."
        ) from None
    if ndim == 2 and array.ndim == 1:
        array = array[:, None]
    if ndim == 1 and array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != ndim or array.size == 0:
        wanted = "(rows,)" if ndim == 1 else "(rows, columns)"
        raise InputError(f"{name} has shape {array.shape}. Pass a non-empty array of {wanted}.")
    if bad := int((~np.isfinite(array)).reshape(len(array), -1).any(axis=1).sum()):
        raise InputError(
            f"{name} has missing or infinite values in {count(bad, 'row')}. Drop or impute them."
        )
    return array


def blocks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


@dataclass(frozen=True, eq=False)
class Points:
    """The rows of `base`, with `columns` overwritten by `values`. Built a block at a time.

    `base` is (n, d), and `values` broadcasts to (n, len(columns)).
    """

    base: Array
    columns: Sequence[int] = ()
    values: Array | None = None

    @classmethod
    def among(cls, inputs: Array, rows: Array) -> "Points":
        """The marked rows of `inputs`, without a copy if that is all of them."""
        return cls(inputs if rows.all() else inputs[rows])

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, rows: slice | Array) -> Array:
        if self.values is None:
            return self.base[rows]
        block = self.base[rows].copy()
        block[:, self.columns] = np.broadcast_to(self.values, (len(self), len(self.columns)))[rows]
        return block

    def taken(self, rows: Array, columns: Array) -> Array:
        """`self[rows][:, columns]`, without a copy of the other columns if none of these is set."""
        if np.isin(columns, self.columns).any():
            return self[rows][:, columns]
        return self.base[np.ix_(rows, columns)]

    def subset(self, rows: Array, base: Array) -> "Points":
        """The marked rows, given those of `base`, which several sets of points share."""
        if self.values is None or len(self.values) == 1:
            return Points(base, self.columns, self.values)
        return Points(base, self.columns, self.values[rows])
