"""The default kernel as a Gaussian process on m landmarks, and the search for its parameters.

With `A = K_nm L^-T` the whitened Matern at the landmarks, the response has the covariance

    C = Phi Phi' + D,        Phi = [sqrt(a) A, linear inputs, trend],

where D holds the noise, the mean variance that the landmarks miss, and a random intercept for each
cluster. A step of the search costs O(n m^2). Giving each row its own missed variance, as FITC does,
would let the search bend the kernel to mimic uneven noise. The missed variance could still stand in
for the noise, and so hide a term. It therefore pays a share of the charge in Titsias's bound.

Matrices with n rows are in float32 where the noise is large enough to hide its rounding. The
algebra on m x m matrices is always in float64.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kernel_rdr.arrays import Array
from kernel_rdr.devices import empty, to_device, to_host
from kernel_rdr.kernels.matern import MaternValues
from kernel_rdr.models.kernel.default.process_data import CLUSTER, NOISE, SCALE, ProcessData
from kernel_rdr.models.kernel.likelihood import NOISE_FLOOR, TREND_VARIANCE
from kernel_rdr.solvers.half_products import gram_of, times_upper

_JITTER = {False: 1e-8, True: 1e-6}  # By whether the response is noisy.
_NOISY = 3e-3
_CHARGE = 0.2
_FLOAT32_ROWS = 800
_FEW_ROWS = 256
MANY_ROWS = 3000  # Above this, a search saves time by first taking a rough look.
_HARDLY = 0.05  # The share of a direction that the process explains.
_ROUNDING = torch.finfo(torch.float32).eps / 2


class LandmarkMatern(NamedTuple):
    """The Matern between the rows and the landmarks, with its whitened `features` A and `A'A`.

    `u` and `v` are the rows and the landmarks times `stretch`.
    """

    stretch: Tensor
    u: Tensor
    v: Tensor
    between: MaternValues
    among: MaternValues
    whitener: Tensor
    features: Tensor
    gram: Tensor
    failed: Tensor

    @classmethod
    def of(cls, data: ProcessData, theta: Array) -> "LandmarkMatern":
        stretch = to_device(math.sqrt(5) / data.lengthscales(theta), data.smooth.device)
        u, v = data.smooth * stretch, data.landmarks * stretch
        among, noisy = MaternValues.of(v, v), _noisy(data, theta)
        whitener, _, failed = _inverse_root(among.values, _JITTER[noisy])
        dtype = torch.float64
        if noisy:  # Whitening turns the rounding of the distances into features with this variance.
            error = (_ROUNDING * (1 + v.square().sum(dim=1).mean() / 3) * whitener.norm()).square()
            dtype = torch.float32 if error < 1e-3 * math.exp(theta[NOISE] - theta[SCALE]) else dtype
        between = MaternValues.of(u.to(dtype), v.to(dtype))
        a = times_upper(between.values, whitener.to(dtype))
        return cls(stretch, u, v, between, among, whitener, a, gram_of(a).double(), failed)


def _noisy(data: ProcessData, theta: Array) -> bool:
    """Whether float32 is worth while, and its rounding of `Phi'Phi` is small beside the noise."""
    rows, noise = len(data.smooth), math.exp(theta[NOISE])
    signal = np.exp(theta[SCALE : data.variances]).sum()
    return rows >= _FLOAT32_ROWS and noise > max(_NOISY, 5 * _ROUNDING * rows * signal)


class LandmarkProcess:
    """The default kernel as a Gaussian process on landmarks, at the parameters `theta`.

    Its precision is `H = C^-1 = D^-1 - V V'`.

    Attributes
    ----------
    value : float
        The negative log posterior. It is infinite if the matrices cannot be factored.
    diagonal_variance : float
        The noise and what the landmarks miss, together.
    coefficients : tensor of shape (m + p + q, k)
        The fitted function is `Phi @ coefficients`.
    alpha : tensor of shape (n, k)
        `H response`.
    """

    def __init__(
        self, data: ProcessData, theta: Array, like: "LandmarkProcess | None" = None
    ) -> None:
        """Evaluate the likelihood.

        A process `like` this one lends its Matern, which is the same.
        """
        self.data, self.theta, device = data, theta, data.smooth.device
        self.noise, self.intercepts, self.scale = np.exp(theta[:3]).tolist()
        matern = like.matern if like else LandmarkMatern.of(data, theta)
        self.matern: LandmarkMatern = matern
        self.stretch, self.u, self.v = matern.stretch, matern.u, matern.v
        self.between, self.among, self.whitener = matern.between, matern.among, matern.whitener
        n, m = self.between.values.shape
        variances = np.r_[data.linear_variances(theta), [TREND_VARIANCE] * data.trend.shape[1]]
        # Phi is `[sqrt(scale) a, fixed * spreads]`, and is never put together.
        self.spreads = spreads = to_device(np.sqrt(variances), device)
        self.a, self.height = matern.features, math.sqrt(self.scale)
        self.fixed = data.fixed if self.a.dtype == torch.float64 else data.fixed_float32
        crossed = (self.fixed.T @ self.a).T * (self.height * spreads)
        lower = torch.cat([crossed.T, spreads[:, None] * data.fixed_gram * spreads], dim=1)
        self.gram = gram = torch.cat([torch.cat([self.scale * matern.gram, crossed], dim=1), lower])
        self.missed = max(self.scale - float(gram[:m, :m].trace()) / n, 0)
        self.diagonal_variance = total = self.noise + NOISE_FLOOR + self.missed

        # `total D^-1` takes from each row a part of its cluster's sum.
        self.pooling = self.intercepts / (total + self.intercepts * data.cluster_sizes)
        smooth_sums = self.height * data.by_cluster(self.a).double()
        self.sums = torch.cat([smooth_sums, data.fixed_sums * spreads], dim=1)
        gram = gram - self.sums.T @ (self.pooling[:, None] * self.sums)
        self.inner, half_log_det, singular = _inverse_root(gram / total, 1.0)
        half_log_det += torch.log1p(self.intercepts / total * data.cluster_sizes).sum() / 2
        self.coefficients = self.inner @ self._explained(data.response)
        residuals = data.response - self.features_times(self.coefficients)
        self.alpha = self.over_noise(residuals)
        # This is `y'H y`, in a form that an error in the coefficients hardly changes.
        misfit = (self.alpha * residuals).sum() + self.coefficients.square().sum()
        value = (misfit + n * (math.log(total) + _CHARGE * self.missed / total)) / 2 + half_log_det
        z = (theta - data.prior[0]) / data.prior[1]
        value = value.masked_fill(matern.failed | singular | value.isnan(), math.inf)
        self.value = float(value) + z @ z / 2

    def features_times(self, x: Tensor) -> Tensor:
        """Return `Phi x`, for x of shape (m + p + q, j), in the precision of the features."""
        (n, m), dtype = self.a.shape, self.a.dtype
        own, rest = (self.height * x[:m]).to(dtype), (self.spreads[:, None] * x[m:]).to(dtype)
        if x.shape[1] < 32:  # With a thin factor on the left, BLAS is twice as fast.
            return (own.T @ self.a.T).addmm_(rest.T, self.fixed.T).T
        product = torch.mm(self.a, own, out=empty((n, x.shape[1]), x.device, dtype))
        return product.addmm_(self.fixed, rest)

    def moments(self, x: Tensor) -> Tensor:
        """Return `Phi' x`, for x of shape (n, j)."""
        thin = x.T.to(self.a, memory_format=torch.contiguous_format)
        parts = self.height * (thin @ self.a).double(), thin @ self.fixed * self.spreads
        return torch.cat(parts, dim=1).T

    def _explained(self, x: Tensor) -> Tensor:
        """Return `V' x`, the part of x that the features explain."""
        return self.inner.T @ self.moments(self.over_noise(x))

    def weakened(self, factor: float, others: Sequence[Hashable] = ()) -> "LandmarkProcess":
        """Return a copy with the Matern's scale and the variances `others` divided by a factor."""
        chosen = [False] * SCALE + [True] + [name in others for name in self.data.sharing.names]
        return LandmarkProcess(self.data, self.theta - math.log(factor) * np.array(chosen), self)

    @property
    def amplitude(self) -> float:
        """The mean variance of the Matern and the linear kernel together."""
        variances = np.exp(self.theta[SCALE : self.data.variances])
        return float(variances @ np.r_[True, self.data.sizes > 0])

    @cached_property
    def root(self) -> Tensor:
        """The V of `H = D^-1 - V V'`. It serves only searches, so float32 often will do.

        A large sample leaves out the directions that the process hardly explains. They are often
        half of the columns, and they would change a score by about one percent.
        """
        dtype = torch.float32 if self.diagonal_variance > _NOISY else torch.float64
        inner = self.inner
        if len(self.u) > MANY_ROWS:
            left, directions = torch.linalg.eigh(inner.T @ inner)
            inner = inner @ directions[:, left < 1 - _HARDLY]
        root = self.features_times(inner / self.diagonal_variance)
        return self._pooled(root.to(dtype, memory_format=torch.contiguous_format))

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
    def beta(self) -> Tensor:
        """The coefficients, (m, k), with which the Matern's part of the fit is `K_nm @ beta`."""
        return math.sqrt(self.scale) * self.whitener @ self.coefficients[: len(self.v)]

    @cached_property
    def _covariance(self) -> Tensor:
        """The posterior covariance of the coefficients."""
        return self.inner @ self.inner.T

    def gradient(self) -> Array:
        """Return the gradient of `value`: `trace(S dC)`, where `S = (H - alpha alpha') / 2`."""
        data, alpha, total = self.data, self.alpha, self.diagonal_variance
        (n, m), inverse = self.between.values.shape, self._covariance
        # `trace(H C) = n` gives the trace of H from those of its products with the other terms.
        kept = 1 - self.pooling * data.cluster_sizes
        by_clusters = data.cluster_sizes @ kept / total
        by_clusters -= (self.sums * kept[:, None] @ self.inner / total).square().sum()
        trace = (n - len(inverse) + inverse.trace() - self.intercepts * by_clusters) / total
        by_noise = (trace - alpha.square().sum() - n * _CHARGE * self.missed / total**2) / 2
        s = by_noise + n * _CHARGE / (2 * total)  # The derivative in `missed`.
        by_features = torch.ones_like(inverse[0]).diag() - inverse
        by_features = by_features.addmm_(self.coefficients, self.coefficients.T, alpha=-1) / 2

        variances = by_features.diagonal() @ data.members
        variances[NOISE] += self.noise * by_noise
        variances[SCALE] += self.missed * s
        by_clusters -= data.by_cluster(alpha).square().sum()
        variances[CLUSTER] += self.intercepts * by_clusters / 2

        # The Matern's part of C is `a P K_mn`, for the interpolation weights `P = Phi[:, :m] back`.
        # What it gains on the diagonal is lost from D, so S loses its mean diagonal here.
        back = self.whitener.T / math.sqrt(self.scale)
        through = inverse[:, :m] @ back / (2 * total)
        direct = torch.cat([through[:m] - s / n * back, through[m:]])
        sp = self.features_times(direct)
        sp.addmm_(alpha.to(sp), self.beta.T.to(sp), alpha=-0.5 / self.scale)
        if data.clusters is not None:
            sp -= (self.pooling[:, None] * self.sums @ through).to(sp)[data.clusters]
        psp = back.T @ (by_features - s / n * self.gram)[:m, :m] @ back
        lengths = 2 * _spread(self.u, self.v, sp.mul_(self.between.slopes))
        lengths -= _spread(self.v, self.v, psp * self.among.slopes)
        gradient = torch.cat([variances, self.scale / 3 * lengths @ data.tied])
        return to_host(gradient) + (self.theta - data.prior[0]) / data.prior[1] ** 2

    def information(self) -> Array:
        """Return the average information `(dC alpha)' H (dC alpha) / 2`, in place of the Hessian.

        Each `dC alpha` is `Phi w + x`, and `Phi' H Phi` is known without a pass over the rows.
        """
        data, m, parts = self.data, len(self.v), []
        own = [NOISE, CLUSTER, SCALE, *range(data.variances, len(self.theta))]  # These have an x.
        diagonal = torch.cat([self.u.new_tensor([self.noise, 0, self.missed]), self._missing()])
        components = zip(self.alpha.T, self.beta.T, self.coefficients.T, strict=True)
        for alpha, beta, weights in components:
            inward = self.scale * _moved(self.v, self.u, self.between.slopes.T, alpha)
            inward -= _moved(self.v, self.v, self.among.slopes, beta)
            inward = self.whitener.T @ inward @ data.tied / (3 * self.height)
            inward = pad(inward, (0, 0, 0, len(weights) - m))
            w = torch.cat([weights[:, None] * data.members, inward], dim=1)
            shared = 0 * alpha if data.clusters is None else data.by_cluster(alpha)[data.clusters]
            outward = _moved(self.u, self.v, self.between.slopes, beta) @ data.tied / 3
            x = alpha[:, None] * diagonal
            x[:, CLUSTER] += self.intercepts * shared
            x[:, SCALE + 1 :] += outward
            along = self.inner.T @ w
            along[:, own] -= self._explained(x)
            parts.append(w.T @ w - along.T @ along)
            parts[-1][np.ix_(own, own)] += x.T @ self.over_noise(x)
        values, vectors = torch.linalg.eigh(torch.stack(parts).sum(dim=0).nan_to_num().cpu() / 2)
        # Rounding may leave an eigenvalue just below zero.
        return to_host(vectors * values.clamp(min=0) @ vectors.T) + np.diag(data.prior[1] ** -2)

    def _missing(self) -> Tensor:
        """Return the derivative of `missed` in each lengthscale, as a few rows show it."""
        p = self.a[:_FEW_ROWS].double() @ self.whitener.T
        kept = 2 * _spread(self.u[:_FEW_ROWS], self.v, p * self.between.slopes[:_FEW_ROWS])
        kept -= _spread(self.v, self.v, p.T @ p * self.among.slopes)
        return -self.scale / (3 * len(p)) * kept @ self.data.tied

    def slopes(self, component: int) -> Tensor:
        """Return the gradient, (n, s), of the Matern's part of the fit in its inputs."""
        weighted = self.beta[:, component, None] * pad(self.v, (1, 0), value=1.0)
        sums = (weighted.T.to(self.a) @ self.between.slopes.T).T
        return (sums[:, 1:] - self.u * sums[:, :1]) * self.stretch / 3

    def jump(self, smooth: range, linear: int, component: int) -> Tensor:
        """Return how much each row's fit rises as the feature at these places goes from -1 to 1."""
        own = 2 * self.spreads[linear] * self.coefficients[len(self.v) + linear, component]
        if not smooth:
            return own.expand(len(self.u))
        # The fit is known on each row's own side, so only the other side is computed.
        u, beta = self.u.to(self.a).clone(), self.beta[:, component].to(self.a)
        side = (u[:, smooth.start] > 0) * 2 - 1
        u[:, smooth.start] = -side * self.stretch[smooth.start]
        change = (self.between.values - MaternValues.of(u, self.v.to(u)).values) @ beta
        return own + change * 2 / (self.data.smooth[:, smooth.start] + side)

    def over_noise(self, x: Tensor) -> Tensor:
        """Return `D^-1 x`."""
        return self._pooled(x) / self.diagonal_variance

    def _pooled(self, x: Tensor) -> Tensor:
        if self.data.clusters is None:
            return x
        return x - (self.pooling[:, None].to(x) * self.data.by_cluster(x))[self.data.clusters]


def _inverse_root(matrix: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor]:
    """The R with `R R' = (matrix + ridge I)^-1`, half the log determinant, and any failure."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    lower, failure = torch.linalg.cholesky_ex(matrix + ridge * identity)
    root = torch.linalg.solve_triangular(lower.T, identity, upper=True)
    return root, lower.diagonal().log().sum(), failure != 0


def _spread(u: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """Return `sum_ik weights_ik (u_i - v_k)^2`, of shape (s,)."""
    return _moved(v, u, weights.T, torch.ones_like(u[:, 0])).sum(dim=0)


def _moved(u: Tensor, v: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """Return `sum_k weights_ik (u_i - v_k)^2 x_k`, of shape (len(u), s)."""
    v, x = v.T.to(weights), x.to(weights)
    powers = torch.cat([x[None], (first := v * x), first * v])
    total, first, second = (powers @ weights.T).T.double().split([1, len(v), len(v)], dim=1)
    return u * (u * total - 2 * first) + second
