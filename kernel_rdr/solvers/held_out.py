"""Held-out residuals without refitting.

For a linear smoother with `M = I - hat`, leaving out the rows g gives `M_gg^+ residual_g`.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, blocks

LEVERAGE_ONE = 1e-10  # How near to 1 a leverage may come before it counts as 1.
_BATCHED_SIZE, _GPU_SIZE = 32, 256
_BATCH = 2048  # cuSOLVER is reported to fail on much larger batches of eigenproblems.
#: Gives some rows of a tall matrix.
RowReader = Callable[[slice | Tensor], Tensor]


class Clusters:
    """Row numbers by cluster. `batches` has one (clusters, s) tensor for each cluster size s."""

    def __init__(self, labels: Array, device: torch.device) -> None:
        _, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        #: For each row, its cluster's number from 0, and the size of that cluster.
        self.codes, self.sizes = codes, counts[codes]
        order = np.lexsort((codes, counts[codes]))
        sizes, rows = np.unique(counts[codes], return_counts=True)
        parts = zip(sizes, np.split(order, np.cumsum(rows)), strict=False)
        self.batches = [torch.as_tensor(at.reshape(-1, size), device=device) for size, at in parts]


def leave_out(
    residuals: Tensor, roots: Iterable[Tensor], less: Tensor, unit: float, clusters: Clusters | None
) -> Tensor:
    """Held-out residuals (n, k) when `M = R'R - less less'`.

    `roots` yields blocks of the rows of R, each without its trailing zero columns. `unit` is
    the size that an entry of M has when nothing cancels.
    """
    floor = LEVERAGE_ONE * unit
    if clusters is None:
        diagonal = -less.square().sum(dim=1)
        for root in roots:
            diagonal[: root.shape[1]] += root.square().sum(dim=0)
        return by_row(residuals, diagonal[:, None], floor)

    matrices = [-less[rows] @ less[rows].mT for rows in clusters.batches]
    for root in roots:
        columns = torch.nn.functional.pad(root.T, (0, 0, 0, len(residuals) - root.shape[1]))
        for matrix, rows in zip(matrices, clusters.batches, strict=True):
            part = columns[rows]
            matrix.baddbmm_(part, part.mT)
    held_out = torch.empty_like(residuals)
    for matrix, rows in zip(matrices, clusters.batches, strict=True):
        held_out[rows] = by_cluster(residuals[rows], matrix, floor)
    return held_out


def leave_out_low_rank(
    residuals: Tensor, root: RowReader, clusters: Clusters | None, block: int = 4096
) -> Tensor:
    """Held-out residuals (n, k) when `hat = R R'`, and `root(rows)` gives some rows of R.

    About `block` rows of R exist at a time. `root` may fill in those rows of `residuals`.
    """
    held_out = torch.empty_like(residuals)
    if clusters is None:
        for span in blocks(len(residuals), block):
            leverages = torch.linalg.vector_norm(root(span), dim=1, keepdim=True).square()
            held_out[span] = by_row(residuals[span], 1 - leverages)
        return held_out

    for batch in clusters.batches:
        if batch.shape[1] <= block:
            for rows in batch.split(block // batch.shape[1]):
                roots = root(rows.flatten()).unflatten(0, rows.shape)
                held_out[rows] = by_cluster_low_rank(residuals[rows], roots)
            continue
        for cluster in batch:  # A cluster this large is read in blocks, in two passes.
            gram = moments = residuals.new_zeros(())
            for rows in cluster.split(block):
                part = root(rows)
                gram, moments = gram + part.T @ part, moments + part.T @ residuals[rows]
            correction = woodbury(gram, moments)
            for rows in cluster.split(block):
                held_out[rows] = root(rows) @ correction + residuals[rows]
    return held_out


def by_cluster_low_rank(residuals: Tensor, roots: Tensor) -> Tensor:
    """`by_cluster` for `M_gg = I - root_g root_g'`, in the smaller of the two dimensions."""
    size, rank = roots.shape[1:]
    if size <= rank:
        matrices = -roots @ roots.mT
        matrices.diagonal(dim1=1, dim2=2).add_(1)
        return by_cluster(residuals, matrices)
    return residuals + roots @ woodbury(roots.mT @ roots, roots.mT @ residuals)


def woodbury(gram: Tensor, moments: Tensor) -> Tensor:
    """The `x` in `(I - R R')^+ e = e + R x`, from `R'R` and `R'e`."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    if (solved := _definite_solve(identity - gram, moments, LEVERAGE_ONE)) is not None:
        return solved
    values, vectors = _eigh(gram)
    gain = (1 - values).reciprocal().where(1 - values > LEVERAGE_ONE, -1.0)
    return vectors @ (gain[..., None] * (vectors.mT @ moments))


def by_row(residuals: Tensor, diagonal: Tensor, floor: float | Tensor = LEVERAGE_ONE) -> Tensor:
    """`residual / (1 - leverage)`, or NaN where the leverage is 1 to within `floor`."""
    return residuals / diagonal.where(diagonal > floor, torch.nan)


def by_cluster(residuals: Tensor, matrices: Tensor, floor: float = LEVERAGE_ONE) -> Tensor:
    """`M_gg^+ residual_g` for a batch: (g, s, k) and (g, s, s). NaN if `M_gg` is all zero."""
    if (solved := _definite_solve(matrices, residuals, floor)) is not None:
        return solved
    values, vectors = _eigh(matrices)
    inverse = values.reciprocal().where(values > floor, 0.0)
    inverse = inverse.where(values[:, -1:] > floor, torch.nan)
    return vectors @ (inverse[..., None] * (vectors.mT @ residuals))


def _definite_solve(matrices: Tensor, right: Tensor, floor: float) -> Tensor | None:
    """Solve a batch by Cholesky factors, or return None if any eigenvalue is under the floor."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    if torch.linalg.cholesky_ex(matrices - floor * identity).info.any():
        return None
    lower = torch.linalg.cholesky_ex(matrices).L
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose a batch. A GPU takes large matrices one by one, which the host does faster."""
    serial = matrices.ndim > 2 and _BATCHED_SIZE < matrices.shape[-1] < _GPU_SIZE
    source = matrices.cpu() if serial else matrices
    batches = source.split(_BATCH) if source.ndim > 2 else [source]
    values, vectors = zip(*map(torch.linalg.eigh, batches), strict=True)
    return torch.cat(values).to(matrices.device), torch.cat(vectors).to(matrices.device)


def columns_by_ridge(ridges: Array) -> Iterator[tuple[int, slice | list[int]]]:
    """For each distinct ridge, its first position and the columns that have it."""
    for j in np.unique(ridges, return_index=True)[1].tolist():
        yield j, slice(None) if len(ridges) == 1 else np.flatnonzero(ridges == ridges[j]).tolist()
