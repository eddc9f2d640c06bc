"""The caller's arrays and tensors, as checked float64 copies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernel_rdr.errors import InputError, count

Array = NDArray[Any]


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
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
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
