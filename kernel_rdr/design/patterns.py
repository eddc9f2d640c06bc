"""A quick screen for the columns, and the pairs of them, along which some values vary."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.special import chdtrc

from kernel_rdr.arrays import Array
from kernel_rdr.computing import computing
from kernel_rdr.devices import to_host

BINS = 64
_MOST_PAIRED = 100


class Bins(NamedTuple):
    """A column's distinct quantiles, and the bin of the values up to each, and beyond the last."""

    edges: Array
    numbers: Array

    @classmethod
    def of(cls, ordered: Array) -> "Bins":
        """A value that many rows share gets the middle one of the bins that it covers."""
        quantiles = ordered[np.arange(1, BINS) * len(ordered) // BINS]
        edges, first, counts = np.unique(quantiles, return_index=True, return_counts=True)
        return cls(edges, np.r_[first + counts // 2, BINS - 1].astype(np.int32))

    def __call__(self, values: Array) -> Array:
        if len(self.edges) > 2 and len(values) > 2000:  # Counting beats a search's branches.
            values, places = np.ascontiguousarray(values), np.zeros(len(values), np.uint8)
            for edge in self.edges:
                places += (values > edge).view(np.uint8)
            return self.numbers[places]
        return self.numbers[self.edges.searchsorted(values)]


def binned(values: Array) -> Array:
    """From (n, d) values to each one's bin in its own column, (d, n)."""
    columns = np.ascontiguousarray(values.T)
    return np.array([Bins.of(np.sort(own))(own) for own in columns])


class Patterns(NamedTuple):
    """`columns`, (d,), and `pairs`, (m, 2), are in order of their p-values, the least first."""

    columns: Array
    column_p: Array
    pairs: Array
    pair_p: Array

    @classmethod
    @computing
    def of(cls, codes: Array, values: Array) -> "Patterns":
        """Test whether centred `values`, (j, n), have mean zero in each cell of the bins, (d, n).

        A column has 64, 8 or 2 cells, and a pair has 16.
        """
        values = values / np.abs(values).max(initial=1e-300)
        terms = np.vstack([values, np.square(values).sum(axis=0)])
        cells = (members(codes.T, BINS) @ terms.T).T.reshape(len(terms), len(codes), BINS)
        merged = (cells.reshape(*cells.shape[:2], -1, width).sum(axis=3) for width in (1, 8, 32))
        alone = np.min([_p_values(one) for one in merged], axis=0)
        order = alone.argsort(kind="stable")
        best = order[:_MOST_PAIRED]
        within = codes[best, None] // 16 == np.arange(4)[:, None]
        quarters = torch.from_numpy(within).flatten(0, 1).float()
        weights = torch.from_numpy(terms).float()
        tables = np.stack([to_host(quarters * one @ quarters.T) for one in weights])
        first, second = np.triu_indices(len(best), 1)
        tables = tables.reshape(len(terms), len(best), 4, len(best), 4)[:, first, :, second]
        paired = _p_values(tables.reshape(len(first), len(terms), 16).swapaxes(0, 1))
        ranks = paired.argsort(kind="stable")
        pairs = np.column_stack([best[first], best[second]])
        return cls(order, alone[order], pairs[ranks], paired[ranks])


def _p_values(cells: Array) -> Array:
    """From sums and then their squares, (j + 1, tests, cells). A tiny one still keeps its order."""
    filled = (cells[-1] > 0).sum(axis=1).clip(min=1)
    variances = np.where(cells[-1] > 0, cells[-1], 1)
    total = (np.square(cells[:-1], dtype=float).sum(axis=0) / variances).sum(axis=1)
    return np.maximum(chdtrc(filled, total), 1e-200 / (1 + total))


def members(cells: Array, size: int) -> sparse.csc_array:
    """The matrix that sums rows into cells, from each row's cell in each of c cuttings, (n, c)."""
    n, c = cells.shape
    places = (cells + size * np.arange(c, dtype=np.int32)).ravel()
    starts = c * np.arange(n + 1, dtype=np.int32)
    return sparse.csc_array((np.ones(n * c), places, starts), (size * c, n))
