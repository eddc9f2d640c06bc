"""The features that the default kernel's process is fitted to, and the prior of its parameters."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import side_by_side, to_device, to_host
from kernel_rdr.kernels.default.kernel import ParameterSharing
from kernel_rdr.models.kernel.likelihood import VARIANCE_PRIOR
from kernel_rdr.solvers.half_products import gram_of

# `theta` holds logarithms: of these three, of each linear variance, and then of each lengthscale.
NOISE, CLUSTER, SCALE = range(3)


@dataclass(frozen=True, eq=False)
class ProcessData:
    """The features and the response that a Gaussian process is fitted to, on n rows.

    Attributes
    ----------
    smooth, landmarks : tensors of shape (n, s) and (m, s)
        The Matern's inputs.
    linear, trend : tensors of shape (n, p) and (n, q)
    response : tensor of shape (n, k)
        Its columns are parts of one response, so their squares add up to one likelihood.
    clusters : tensor of shape (n,), or None
        Each row's cluster, numbered from 0.
    """

    smooth: Tensor
    landmarks: Tensor
    linear: Tensor
    trend: Tensor
    response: Tensor
    clusters: Tensor | None
    sharing: ParameterSharing

    def head(self, rows: int) -> "ProcessData":
        """Return the first rows alone, with the same landmarks."""
        names = "smooth", "linear", "trend", "response", "clusters"
        held = {name: getattr(self, name) for name in names}
        return replace(self, **{name: x[:rows] for name, x in held.items() if x is not None})

    @cached_property
    def cluster_sizes(self) -> Tensor:
        """The number of rows in each cluster. It is empty if there are no clusters."""
        return self.smooth[:0, 0] if self.clusters is None else self.clusters.bincount().double()

    def by_cluster(self, x: Tensor) -> Tensor:
        """Return the sums of x's rows in each cluster."""
        sums = x.new_zeros(len(self.cluster_sizes), *x.shape[1:])
        if self.clusters is None:
            return sums
        if x.device.type == "cpu":
            return sums.index_add_(0, self.clusters, x)
        # On a GPU, `index_add_` adds in any order, and so rounds differently from run to run.
        return sums.index_put_((self.clusters,), x, accumulate=True)

    @cached_property
    def fixed(self) -> Tensor:
        """The linear inputs and the trend, (n, p + q), which `theta` only scales."""
        return side_by_side([self.linear, self.trend])

    @cached_property
    def fixed_float32(self) -> Tensor:
        return self.fixed.float()

    @cached_property
    def fixed_gram(self) -> Tensor:
        return gram_of(self.fixed)

    @cached_property
    def fixed_sums(self) -> Tensor:
        return self.by_cluster(self.fixed)

    @cached_property
    def members(self) -> Tensor:
        """A 0/1 table, (m + p + q, variances), of which variance scales each feature."""
        own = np.r_[np.full(len(self.landmarks), SCALE), SCALE + 1 + self.sharing.linear]
        marks = np.pad(np.eye(self.variances)[own], ((0, self.trend.shape[1]), (0, 0)))
        return to_device(marks, self.smooth.device)

    @cached_property
    def tied(self) -> Tensor:
        """A 0/1 table, (s, lengthscales), of which lengthscale each smooth feature has."""
        marks = np.eye(self.sharing.smooth.max() + 1)[self.sharing.smooth]
        return to_device(marks, self.smooth.device)

    @cached_property
    def variances(self) -> int:
        """How many entries of `theta` come before the lengthscales."""
        return SCALE + 1 + len(self.sharing.log_variances)

    @cached_property
    def sizes(self) -> Array:
        """The mean squared length of each group of linear inputs."""
        squares = to_host(self.fixed_gram.diagonal()[: self.linear.shape[1]]) / len(self.linear)
        return np.bincount(self.sharing.linear, squares, self.variances - SCALE - 1)

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """The means and standard deviations of independent normal priors on `theta`."""
        columns = self.sharing.smooth.max() + 1
        priors = [VARIANCE_PRIOR] * 2 + [(0.0, 3.0)] + [*self.sharing.log_variances]
        mean, sd = np.array(priors + [(math.log(columns) / 2 + 0.7, 1.5)] * columns).T
        return mean, sd

    def started_from(self, theta: Array, names: Sequence[Hashable]) -> Array:
        """Carry over the `theta` of another list of terms. A new term starts at its prior mean."""
        known = dict(zip(names, theta[SCALE + 1 :], strict=True))
        own = map(known.get, self.sharing.names, self.prior[0][SCALE + 1 :])
        return np.r_[theta[: SCALE + 1], list(own)]

    def linear_variances(self, theta: Array) -> Array:
        """Return each linear input's variance. A group's inputs share one total from `theta`."""
        each = np.exp(theta[SCALE + 1 : self.variances]) / np.where(self.sizes, self.sizes, np.inf)
        return each[self.sharing.linear]

    def lengthscales(self, theta: Array) -> Array:
        return np.exp(theta[self.variances :])[self.sharing.smooth]
