"""Matrix products that skip the redundant half of a symmetric or triangular matrix."""

from collections.abc import Iterator

import torch
from torch import Tensor

from kernel_rdr.arrays import blocks
from kernel_rdr.devices import empty


def _panels(width: int) -> Iterator[slice]:
    return blocks(width, max(64, 32 * (width // 256)))


def add_lower_gram_(gram: Tensor, values: Tensor) -> Tensor:
    """`gram += values' values` on and below the diagonal, for (r, r) and (n, r)."""
    for panel in _panels(len(gram)):
        gram[panel, : panel.stop].addmm_(values[:, panel].T, values[:, : panel.stop])
    return gram


def symmetric(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).T


def gram_of(values: Tensor) -> Tensor:
    """`values' values`, for (n, r)."""
    return symmetric(add_lower_gram_(values.new_zeros([values.shape[1]] * 2), values))


def times_upper(values: Tensor, upper: Tensor) -> Tensor:
    """`values @ upper`, for (n, r) and an upper-triangular (r, r).

    The product is stored as its panels are quickest: by columns in float64, and by rows in float32.
    """
    shape, kind = values.shape, (values.device, values.dtype)
    product = empty(shape[::-1], *kind).T if values.dtype == torch.float64 else empty(shape, *kind)
    for panel in _panels(len(upper)):
        torch.mm(values[:, : panel.stop], upper[: panel.stop, panel], out=product[:, panel])
    return product
