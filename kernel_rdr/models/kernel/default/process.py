"""The default kernel as a Gaussian process on m landmarks, and the search for its parameters.

With `A = K_nm L^-T` the whitened Matern at the landmarks, the response has the covariance

    C = Phi Phi' + D,        Phi = [sqrt(a) A, linear inputs, trend],

where D holds the noise, the mean variance that the landmarks miss, and a random intercept for each
cluster. A step of the search costs O(n m^2). Giving each row its own missed variance, as FITC does,
would let the search bend the kernel to mimic uneven noise.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import CPU, empty, side_by_side, to_device, to_host
from kernel_rdr.kernels.learned import Sharing
from kernel_rdr.kernels.matern import Matern
from kernel_rdr.models.kernel.likelihood import NOISE_FLOOR, TREND_VARIANCE, VARIANCE_PRIOR
from kernel_rdr.progress import advance
from kernel_rdr.solvers.half_products import gram_of, times_upper_

# `theta` holds logarithms: of these three, of each linear variance, and then of each lengthscale.
NOISE, CLUSTER, SCALE = range(3)
_JITTER = 1e-8
_NOISY = 3e-3
_MOST_STEPS = 25
_REACH = 0.8  # The furthest that one step moves a logarithm.


@dataclass(frozen=True, eq=False)
class Training:
    """What the process is fitted to, on n rows.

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
    sharing: Sharing

    @cached_property
    def cluster_sizes(self) -> Tensor:
        """The number of rows in each cluster. It is empty if there are no clusters."""
        return self.smooth[:0, 0] if self.clusters is None else self.clusters.bincount().double()

    def by_cluster(self, x: Tensor) -> Tensor:
        sums = x.new_zeros(len(self.cluster_sizes), *x.shape[1:])
        return sums if self.clusters is None else sums.index_add_(0, self.clusters, x)

    @cached_property
    def fixed(self) -> Tensor:
        """(n, p + q): the linear inputs and the trend, which `theta` only scales."""
        return side_by_side([self.linear, self.trend])

    @cached_property
    def fixed_gram(self) -> Tensor:
        return gram_of(self.fixed)

    @cached_property
    def fixed_sums(self) -> Tensor:
        return self.by_cluster(self.fixed)

    @cached_property
    def members(self) -> Tensor:
        """(m + p + q, variances): which variance in `theta`, if any, scales each feature."""
        own = np.r_[np.full(len(self.landmarks), SCALE), SCALE + 1 + self.sharing.linear]
        marks = np.pad(np.eye(self.variances)[own], ((0, self.trend.shape[1]), (0, 0)))
        return to_device(marks, self.smooth.device)

    @cached_property
    def tied(self) -> Tensor:
        """(s, lengthscales): which lengthscale each of the Matern's inputs has."""
        return to_device(
            np.eye(self.sharing.smooth.max() + 1)[self.sharing.smooth], self.smooth.device
        )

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

    def started_from(self, tuned: "Process") -> Array:
        """A `theta` with another process's values. A new term's start at their prior mean."""
        known = dict(zip(tuned.data.sharing.names, tuned.theta[SCALE + 1 :], strict=True))
        own = map(known.get, self.sharing.names, self.prior[0][SCALE + 1 :])
        return np.r_[tuned.theta[: SCALE + 1], list(own)]

    def linear_variances(self, theta: Array) -> Array:
        """Return each linear input's variance. A group's inputs share one total from `theta`."""
        each = np.exp(theta[SCALE + 1 : self.variances]) / np.where(self.sizes, self.sizes, np.inf)
        return each[self.sharing.linear]

    def lengthscales(self, theta: Array) -> Array:
        return np.exp(theta[self.variances :])[self.sharing.smooth]


class Projection(NamedTuple):
    """The Matern of unit scale at some lengthscales, and its whitened `features` A with `A'A`.

    `u` and `v` are the rows and the landmarks times `stretch`.
    """

    stretch: Tensor
    u: Tensor
    v: Tensor
    between: Matern
    among: Matern
    whitener: Tensor
    features: Tensor
    gram: Tensor
    failed: Tensor

    @classmethod
    def of(cls, data: Training, theta: Array) -> "Projection":
        stretch = to_device(math.sqrt(5) / data.lengthscales(theta), data.smooth.device)
        u, v = data.smooth * stretch, data.landmarks * stretch
        between, among = Matern.of(u, v), Matern.of(v, v)
        whitener, _, failed = _inverse_root(among.values, _JITTER)
        a = torch.mm(between.values, whitener, out=empty(between.values.shape, u.device))
        return cls(stretch, u, v, between, among, whitener, a, gram_of(a), failed)


class Process:
    """The process at one `theta`. Its precision is `H = C^-1 = D^-1 - V V'`.

    Attributes
    ----------
    value : float
        The negative log posterior. It is infinite if the matrices cannot be factored.
    diagonal_variance : float
        The noise and what the landmarks miss, together.
    alpha : tensor of shape (n, k)
        `H response`.
    """

    def __init__(self, data: Training, theta: Array, like: "Process | None" = None) -> None:
        """`like` has the same smooth features and lengthscales, so its Matern is reused."""
        self.data, self.theta, device = data, theta, data.smooth.device
        self.noise, self.intercepts, self.scale = np.exp(theta[:3]).tolist()
        matern = like.matern if like else Projection.of(data, theta)
        self.matern: Projection = matern
        self.stretch, self.u, self.v = matern.stretch, matern.u, matern.v
        self.between, self.among, self.whitener = matern.between, matern.among, matern.whitener
        n, m = self.between.values.shape
        variances = np.r_[data.linear_variances(theta), [TREND_VARIANCE] * data.trend.shape[1]]
        # Phi is `[sqrt(scale) a, fixed * spreads]`, and is never put together.
        self.spreads = spreads = to_device(np.sqrt(variances), device)
        self.a, self.height = matern.features, math.sqrt(self.scale)
        crossed = self.a.T @ data.fixed * (self.height * spreads)
        lower = torch.cat([crossed.T, spreads[:, None] * data.fixed_gram * spreads], dim=1)
        self.gram = gram = torch.cat([torch.cat([self.scale * matern.gram, crossed], dim=1), lower])
        self.missed = max(self.scale - float(gram[:m, :m].trace()) / n, 0)
        self.diagonal_variance = total = self.noise + NOISE_FLOOR + self.missed

        # `total D^-1` takes from each row a part of its cluster's sum.
        self.pooling = self.intercepts / (total + self.intercepts * data.cluster_sizes)
        self.sums = torch.cat(
            [self.height * data.by_cluster(self.a), data.fixed_sums * spreads], dim=1
        )
        gram = gram - self.sums.T @ (self.pooling[:, None] * self.sums)
        self.inner, half_log_det, singular = _inverse_root(gram / total, 1.0)
        half_log_det += torch.log1p(self.intercepts / total * data.cluster_sizes).sum() / 2
        self.alpha = self.precision(data.response)
        value = ((self.alpha * data.response).sum() + n * math.log(total)) / 2 + half_log_det
        z = (theta - data.prior[0]) / data.prior[1]
        value = value.masked_fill(matern.failed | singular | value.isnan(), math.inf)
        self.value = float(value) + z @ z / 2

    def features_times(self, x: Tensor) -> Tensor:
        """`Phi x`, for x of shape (m + p + q, j)."""
        (n, m), rest = self.a.shape, self.spreads[:, None] * x[len(self.v) :]
        own = self.height * x[:m]
        if x.shape[1] < 32:  # With a thin factor on the left, BLAS is twice as fast.
            return (own.T @ self.a.T).addmm_(rest.T, self.data.fixed.T).T
        product = torch.mm(self.a, own, out=empty((n, x.shape[1]), x.device))
        return product.addmm_(self.data.fixed, rest)

    def moments(self, x: Tensor) -> Tensor:
        """`Phi' x`, for x of shape (n, j)."""
        return torch.cat(
            [self.height * (x.T @ self.a), x.T @ self.data.fixed * self.spreads], dim=1
        ).T

    def precision(self, x: Tensor) -> Tensor:
        """`H x`, for x of shape (n, j)."""
        coefficients = self.inner @ (self.inner.T @ self.moments(self.over_noise(x)))
        return self.over_noise(x - self.features_times(coefficients))

    def quadratic(self, x: Tensor) -> Tensor:
        """`x'H x`, which takes one pass over the features where `H x` takes two."""
        scaled = self.over_noise(x)
        explained = self.inner.T @ self.moments(scaled)
        return x.T @ scaled - explained.T @ explained

    def weakened(self, factor: float, others: Sequence[Hashable] = ()) -> "Process":
        """With the Matern's scale, and the variances of these names, divided by a factor."""
        chosen = [False] * SCALE + [True] + [name in others for name in self.data.sharing.names]
        return Process(self.data, self.theta - math.log(factor) * np.array(chosen), self)

    @property
    def amplitude(self) -> float:
        """The mean variance of the Matern and the linear kernel together."""
        variances = np.exp(self.theta[SCALE : self.data.variances])
        return float(variances @ np.r_[True, self.data.sizes > 0])

    @cached_property
    def root(self) -> Tensor:
        """V, of shape (n, m + p + q). It serves only searches, so float32 often will do."""
        dtype = torch.float32 if self.diagonal_variance > _NOISY else torch.float64
        (n, m), spreads = (
            self.a.shape,
            torch.cat([torch.full_like(self.v[:, 0], self.height), self.spreads]),
        )
        x = torch.empty(n, len(spreads), dtype=dtype, device=spreads.device)
        x[:, :m], x[:, m:] = self.a, self.data.fixed
        return self._pooled(
            times_upper_(x, (spreads[:, None] * self.inner / self.diagonal_variance).to(dtype))
        )

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of H. `alpha` divided by it is each row's held-out residual."""
        own = 1 if self.data.clusters is None else 1 - self.pooling[self.data.clusters]
        explained = torch.linalg.vector_norm(self.root, dim=1).double().square()
        return (own / self.diagonal_variance - explained).clamp(min=1e-6 / self.diagonal_variance)

    @property
    def unexplained(self) -> float:
        """About the variance of the fit's error, as a share of the noise.

        It is what the landmarks miss, and the mean leverage.
        """
        freedom = len(self.inner) - float(self.inner.square().sum())
        return self.missed / self.diagonal_variance + freedom / len(self.u)

    @cached_property
    def coefficients(self) -> Tensor:
        """(m + p + q, k): the fitted function is `Phi @ coefficients`."""
        return self.moments(self.alpha)

    @cached_property
    def beta(self) -> Tensor:
        """(m, k): the Matern's part of the fitted function is `K_nm @ beta`."""
        return math.sqrt(self.scale) * self.whitener @ self.coefficients[: len(self.v)]

    @property
    def linear_coefficients(self) -> Tensor:
        """(p, k): the coefficients of the linear inputs in the fitted function."""
        scaled = self.spreads[:, None] * self.coefficients[len(self.v) :]
        return scaled[: self.data.linear.shape[1]]

    def gradient(self) -> Array:
        """The gradient of `value`: `trace(S dC)`, where `S = (H - alpha alpha') / 2`."""
        data, alpha, total = self.data, self.alpha, self.diagonal_variance
        (n, m), inverse = self.between.values.shape, self.inner @ self.inner.T
        # `trace(H C) = n` gives the trace of H from those of its products with the other terms.
        kept = 1 - self.pooling * data.cluster_sizes
        by_clusters = data.cluster_sizes @ kept / total
        by_clusters -= (self.sums * kept[:, None] @ self.inner / total).square().sum()
        trace = (n - len(inverse) + inverse.trace() - self.intercepts * by_clusters) / total
        s = (trace - alpha.square().sum()) / 2
        by_features = torch.ones_like(inverse[0]).diag() - inverse
        by_features = by_features.addmm_(self.coefficients, self.coefficients.T, alpha=-1) / 2

        variances = by_features.diagonal() @ data.members
        variances[NOISE] += self.noise * s
        variances[SCALE] += self.missed * s
        variances[CLUSTER] += (
            self.intercepts * (by_clusters - data.by_cluster(alpha).square().sum()) / 2
        )

        # The Matern's part of C is `a P K_mn`, for the interpolation weights `P = Phi[:, :m] back`.
        # What it gains on the diagonal is lost from D, so S loses its mean diagonal here.
        back = self.whitener.T / math.sqrt(self.scale)
        through = inverse[:, :m] @ back / (2 * total)
        direct = torch.cat([through[:m] - s / n * back, through[m:]])
        sp = self.features_times(direct)
        sp.addmm_(alpha, self.beta.T, alpha=-0.5 / self.scale)
        if data.clusters is not None:
            sp -= (self.pooling[:, None] * self.sums @ through)[data.clusters]
        psp = back.T @ (by_features - s / n * self.gram)[:m, :m] @ back
        lengths = 2 * _spread(self.u, self.v, sp.mul_(self.between.slopes))
        lengths -= _spread(self.v, self.v, psp * self.among.slopes)
        gradient = torch.cat([variances, self.scale / 3 * lengths @ data.tied])
        return to_host(gradient) + (self.theta - data.prior[0]) / data.prior[1] ** 2

    def information(self) -> Array:
        """The average information `(dC alpha)' H (dC alpha) / 2`, in place of the Hessian."""
        data, parts = self.data, []
        for alpha, beta, weights in zip(
            self.alpha.T, self.beta.T, self.coefficients.T, strict=True
        ):
            moves = self.features_times(weights[:, None] * data.members)
            moves[:, NOISE] += self.noise * alpha
            if data.clusters is not None:
                moves[:, CLUSTER] += self.intercepts * data.by_cluster(alpha)[data.clusters]
            inward = self.scale * _moved(self.v, self.u, self.between.slopes.T, alpha)
            inward -= _moved(self.v, self.v, self.among.slopes, beta)
            inward = self.whitener.T @ inward @ data.tied
            outward = _moved(self.u, self.v, self.between.slopes, beta) @ data.tied
            moves = torch.cat([moves, outward.addmm_(self.a, inward) / 3], dim=1)
            parts.append(self.quadratic(moves) / 2)
        return to_host(torch.stack(parts).sum(dim=0)) + np.diag(data.prior[1] ** -2)

    def slopes(self, component: int) -> Tensor:
        """(n, s): the gradient of the Matern's part of the fitted function, in its inputs."""
        beta, slopes = self.beta[:, component, None], self.between.slopes
        return (slopes @ (beta * self.v) - self.u * (slopes @ beta)) * self.stretch / 3

    def jump(self, smooth: range, linear: int, component: int) -> Tensor:
        """(n,): how much the fit rises as the feature at these two places goes from -1 to 1."""
        own = 2 * self.linear_coefficients[linear, component]
        if not smooth:
            return own.expand(len(self.u))
        sides = []
        for side in (-1, 1):
            u = self.u.clone()
            u[:, smooth.start] = side * self.stretch[smooth.start]
            sides.append(Matern.of(u, self.v).values @ self.beta[:, component])
        return sides[1] - sides[0] + own

    def over_noise(self, x: Tensor) -> Tensor:
        """`D^-1 x`."""
        return self._pooled(x) / self.diagonal_variance

    def _pooled(self, x: Tensor) -> Tensor:
        if self.data.clusters is None:
            return x
        return x - (self.pooling[:, None].to(x) * self.data.by_cluster(x))[self.data.clusters]


def fitted(process: Process, tolerance: float) -> tuple[Process, int]:
    """The process at the mode of the posterior, by Newton's method, and the evaluations it took.

    The search ends when a step promises to gain less than `tolerance`.
    """
    data, evaluations, reach = process.data, 1, _REACH
    newton = process.gradient(), process.information()
    while evaluations < _MOST_STEPS and math.isfinite(process.value):
        step, promised = _step(*newton, reach)
        if promised < tolerance:
            break
        advance(1)
        trial, evaluations = Process(data, process.theta + step), evaluations + 1
        gained = process.value - trial.value
        if gained < promised / 4:
            reach = np.abs(step).max() / 2
        elif gained > promised * 0.6:
            reach = min(2 * reach, _REACH)
        if gained > 0:
            process = trial
            if promised / 4 < gained < tolerance:
                break
            newton = process.gradient(), process.information()
    return process, evaluations


def _step(gradient: Array, information: Array, reach: float) -> tuple[Array, float]:
    """Newton's step, damped until no parameter moves beyond `reach`, and the gain it promises."""
    g, curvature = to_device(gradient, CPU), to_device(information, CPU)
    damping = torch.zeros_like(g)
    while (step := -torch.linalg.solve(curvature + damping.diag(), g)).abs().max() > reach:
        # Only a parameter that goes too far is held back, so the others move on at full speed.
        excess = (step.abs() / (0.9 * reach) - 1).clamp(min=0)
        damping += excess / torch.linalg.inv(curvature + damping.diag()).diagonal()
    return to_host(step), float(-step @ (g + curvature @ step / 2))


def _inverse_root(matrix: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor]:
    """The R with `R R' = (matrix + ridge I)^-1`, half the log determinant, and any failure."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    lower, failure = torch.linalg.cholesky_ex(matrix + ridge * identity)
    root = torch.linalg.solve_triangular(lower.T, identity, upper=True)
    return root, lower.diagonal().log().sum(), failure != 0


def _spread(u: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """(s,): `sum_ik weights_ik (u_i - v_k)^2`."""
    crossed = ((u.T @ weights) * v.T).sum(dim=1)
    return weights.sum(dim=1) @ u.square() + weights.sum(dim=0) @ v.square() - 2 * crossed


def _moved(u: Tensor, v: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """(len(u), s): `sum_k weights_ik (u_i - v_k)^2 x_k`."""
    powers = x[:, None] * torch.cat([torch.ones_like(v[:, :1]), v, v.square()], dim=1)
    total, first, second = (powers.T @ weights.T).T.split([1, u.shape[1], u.shape[1]], dim=1)
    return u * (u * total - 2 * first) + second
