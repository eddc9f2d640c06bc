"""What a check yields: comparisons, or the reason why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kernel_rdr.arrays import Array

# A tolerance above this share of the data's scale would let a wrong fit through.
CONCLUSIVE = 1e-3
LOOSE = 1e-3  # So would a bound, if what it bounds is under this share of it.


class Skipped(Exception):
    """Raised to skip a whole check, or yielded to skip one stage of it."""

    verdict: str


class NotApplicable(Skipped):
    """The fit does not meet the result's hypothesis."""

    verdict = "not applicable"


class NotRun(Skipped):
    """The dense matrices would be too large."""

    verdict = "not run"


class Inconclusive(Skipped):
    """Rounding could hide a failure."""

    verdict = "inconclusive"


@dataclass(frozen=True, eq=False)
class Comparison:
    """`left = right`, or `left <= right`, for each chain.

    The sides are numbers, (k,), or vectors, (m, k), which are shown and compared by their
    norms. `tolerance` and `scale`, the size of an error that would matter, are (k,).
    """

    where: str
    left: Array
    right: Array
    tolerance: Array
    scale: Array
    at_most: bool = False
    note: str = ""
    #: Whether `right` is a bound that says nothing if it is far above `left`.
    may_be_loose: bool = False

    @property
    def sides(self) -> tuple[Array, Array]:
        sides = self.left, self.right
        return sides if self.left.ndim == 1 else (norm(self.left), norm(self.right))

    @property
    def gap(self) -> Array:
        difference = self.left - self.right
        return difference.clip(min=0) if self.at_most else norm(np.atleast_2d(difference))


Outcomes = Iterator[Comparison | Skipped]


def norm(values: Array) -> Array:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.square(values).sum(axis=0))


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of each column of `left` with the same column of `right`."""
    return (left * right).sum(axis=0)
