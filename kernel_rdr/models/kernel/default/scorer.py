"""What a new feature would add to a fitted process, without fitting it again.

With H the process's precision and `r = H y`, a feature c with a free coefficient would lower
`y'H y` by `(c'r)^2 / c'H c`. Where the data have no such term, this *score* is chi-squared with one
degree of freedom. Taking a feature in changes H by a matrix of rank one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kernel_rdr.kernels.default.terms import Term
from kernel_rdr.models.kernel.default.process import LandmarkProcess


class Proposal(NamedTuple):
    """A term, the features (n, j) that stand for it, its score, and the score that it needs.

    The `price` is about the best score that chance would give among all the terms like it.
    """

    term: Term
    features: Tensor
    score: float
    price: float

    @property
    def gain(self) -> float:
        return self.score - self.price


class TermScorer:
    """Scores new features by how much they would improve a fitted process.

    H and r for one component of the response, with the features that were taken so far.

    `floor` is a noise variance that is added to every row's, so that tiny terms are passed over.
    """

    def __init__(self, process: LandmarkProcess, component: int, floor: float) -> None:
        self.process, self.component, self.floor = process, component, floor
        self.r = process.alpha[:, component]
        #: `H = D^-1 - sum(V V')` over these V. The last has a column for each feature taken.
        self.roots = [process.root, process.root[:, :0]]
        self._diagonal = process.diagonal

    @property
    def noise(self) -> Tensor:
        """Each row's squared held-out residual."""
        return (self.r / self._diagonal).square()

    def precision(self, c: Tensor) -> Tensor:
        """Return `H c`, for c of shape (n, j)."""
        thin = c.T.to(self.roots[0], memory_format=torch.contiguous_format)
        return self.process.over_noise(c) - torch.add(*((thin @ v) @ v.T for v in self.roots)).T

    def quadratic(self, c: Tensor) -> Tensor:
        """Return `c'H c`."""
        c = c.to(self.roots[0])
        along = torch.cat([c.T @ v for v in self.roots], dim=1)
        return (c.T @ self.process.over_noise(c)).double() - along.double() @ along.double().T

    def sizes(self, c: Tensor) -> Tensor:
        """Return the diagonal of `c H c'`, for c of shape (j, n)."""
        c = c.to(self.roots[0])
        explained = sum((c @ v).double().square().sum(dim=1) for v in self.roots)
        return (c * self.process.over_noise(c.T).T).sum(dim=1).double() - explained

    def scores(self, c: Tensor) -> Tensor:
        """Score each column of c, allowing for uneven noise, under which `c'H c` is too small."""
        h = self.precision(c)
        squares = h.square()
        along, floor = (self.r @ c).square(), self.floor * squares.sum(dim=0) + 1e-12
        plain, robust = (along / (v + floor) for v in ((c * h).sum(dim=0), self.noise @ squares))
        # The residuals still hold the term. The likelihood ratio on its rows takes that out.
        rows = squares.sum(dim=0).square() / squares.square().sum(dim=0).clamp(min=1e-300)
        return plain.minimum(-rows * (-(robust / rows).clamp(max=0.9)).log1p())

    def fall(self, c: Tensor, fixed: bool) -> float:
        """Return how much `y'H y` falls if c, or the best multiple of it, is taken from y."""
        along, size = self.r @ c, self.quadratic(c[:, None])[0, 0]
        return float(2 * along - size if fixed else along.square() / size.clamp(min=1e-12))

    def take(self, c: Tensor) -> None:
        """Give the columns of c coefficients that are all but unpenalised."""
        h = self.precision(c)
        values, vectors = torch.linalg.eigh(c.T @ h)
        root = vectors * (values.clamp(min=0) + 1).rsqrt()
        v = h @ root
        self.r = self.r - v @ (self.r @ c @ root)
        self.roots[-1] = torch.cat([self.roots[-1], v.to(self.roots[0])], dim=1)

    def subtract(self, values: Tensor) -> None:
        """Take these values, (n,), from the response."""
        self.r = self.r - self.precision(values[:, None])[:, 0]
