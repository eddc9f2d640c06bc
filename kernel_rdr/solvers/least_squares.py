"""Least squares on a dictionary, with a diagonal ridge, from the R of its QR factorisation.

Once R is known, only small matrices appear, so the work is done by NumPy on the host.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import EPS, to_device, to_host
from kernel_rdr.rows.parts import PerPart, Rows, in_memory

COLLINEAR = 1e-11  # Relative singular value below which columns of unit length are dependent.


def stacked_factor(blocks: Sequence[Array]) -> Array:
    """The R of a tall matrix, from its blocks of rows or from their own Rs."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def symmetric_root(correlations: Array) -> Array:
    """Unlike a triangular factor, this root does not jump when rounding changes the matrix."""
    values, vectors = np.linalg.eigh(correlations)
    return (vectors * np.sqrt(values * (values > 1e-9))) @ vectors.T


def tall_qr(rows: Rows, matrix: PerPart[Tensor]) -> tuple[PerPart[Tensor], Array]:
    """`matrix = Q R`, for a matrix whose rows lie in parts. Q is (n, r), and R is (r, p)."""
    if rows.in_memory:
        q, upper = torch.linalg.qr(in_memory(matrix))
        return q, to_host(upper)
    factor = rows.total(lambda _, x: stacked_factor([to_host(x)]), matrix, combine=stacked_factor)
    # No part sees the others' reflections, so each takes its rows of Q from `matrix R^+`.
    inverse = LeastSquares(factor).solve(np.eye(len(factor)))
    return rows.lazily(lambda part, own: own @ to_device(inverse, own.device), matrix), factor


class LeastSquares:
    """The minimum-norm minimiser of `|y - R b|^2 + b' diag(ridge) b`, for R of shape (r, p).

    The Gram matrix is never formed, and columns are brought to unit length before the rank is
    judged, so neither their units nor their squares cost digits.

    Attributes
    ----------
    left, right : arrays of shape (r, s) and (p, s)
        `b = right left' y`. So the hat matrix is `left left'`, and `right right'` is the
        pseudoinverse of `R'R + diag(ridge)`.
    null : array of shape (p, p - s)
        Combinations of columns that vanish. Each has length 1 when the columns are scaled to 1.
    error : float
        A bound on the relative rounding error of fitted values.
    """

    def __init__(self, factor: Array, ridge: Array | float = 0.0) -> None:
        roots = np.sqrt(np.broadcast_to(ridge, factor.shape[1]))
        stacked = np.vstack([factor, np.diag(roots)[roots > 0]])
        lengths = np.linalg.norm(stacked, axis=0)
        lengths[lengths == 0] = 1
        left, values, right = np.linalg.svd(stacked / lengths, len(stacked) < len(lengths))
        rank = int((values > COLLINEAR * values[:1]).sum())
        self.left, self.null = left[: len(factor), :rank], (right[rank:] / lengths).T
        self._slack = np.linalg.qr(self.null)[0]
        self.right = self.shortest((right[:rank] / lengths).T / values[:rank])
        self.error = 1e3 * EPS * float(values[0] / values[rank - 1] if rank else 1)

    def shortest(self, coefficients: Array) -> Array:
        """The coefficients of least norm that give the same fit and penalty."""
        return coefficients - self._slack @ (self._slack.T @ coefficients)

    def solve(self, response: Array) -> Array:
        return self.right @ (self.left.T @ response)
