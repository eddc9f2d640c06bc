"""Matrix products that skip the redundant half of a symmetric or triangular matrix."""

from collections.abc import Iterator

from torch import Tensor

from kernel_rdr.arrays import blocks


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


def times_upper_(values: Tensor, upper: Tensor) -> Tensor:
    """Overwrite `values`, (n, r), by `values @ upper` for an upper-triangular (r, r)."""
    for panel in reversed(list(_panels(len(upper)))):
        values[:, panel] = values[:, : panel.stop] @ upper[: panel.stop, panel]
    return values


def times_upper(values: Tensor, upper: Tensor, out: Tensor) -> Tensor:
    """The same product, written to `out`."""
    for panel in _panels(len(upper)):
        out[:, panel].addmm_(values[:, : panel.stop], upper[: panel.stop, panel], beta=0)
    return out
