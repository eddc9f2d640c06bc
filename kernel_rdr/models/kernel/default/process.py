"""The default kernel as a Gaussian process on m landmarks, and the search for its parameters.

With `A = K_nm L^-T` the whitened Matern at the landmarks, the response has the covariance

    C = Phi Phi' + D,        Phi = [sqrt(a) A, linear inputs, trend],

where D holds the noise, the variance `a (1 - |A_i|^2)` that the landmarks miss in each row, and a
random intercept for each cluster. This is the FITC approximation, and a step costs O(n m^2).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import CPU, empty, to_device, to_host
from kernel_rdr.models.kernel.default.inputs import Groups
from kernel_rdr.models.kernel.likelihood import NOISE_FLOOR, TREND_VARIANCE, VARIANCE_PRIOR
from kernel_rdr.progress import advance

# `theta` holds logarithms: of these three, of each linear variance, and then of each lengthscale.
NOISE, CLUSTER, SCALE = range(3)
_JITTER = 1e-9
_MOST_STEPS = 25
_REACH = 1.5  # The furthest that one step moves a logarithm.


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
        Numbers from 0.
    """

    smooth: Tensor
    landmarks: Tensor
    linear: Tensor
    trend: Tensor
    response: Tensor
    clusters: Tensor | None
    groups: Groups

    @cached_property
    def count(self) -> int:
        """Of the clusters."""
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def variances(self) -> int:
        """How many entries of `theta` come before the lengthscales."""
        return SCALE + 1 + max(int(self.groups.linear.max()), 2) + 1

    @cached_property
    def sizes(self) -> Array:
        """The mean squared length of each group of linear inputs."""
        squares = to_host(self.linear.square().mean(dim=0))
        return np.bincount(self.groups.linear, squares, self.variances - SCALE - 1)

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """The means and standard deviations of independent normal priors on `theta`."""
        columns = self.groups.smooth.max() + 1
        priors = [VARIANCE_PRIOR] * 2 + [(0.0, 3.0)] + [(-2.0, 3.0)] * len(self.sizes)
        mean, sd = np.array(priors + [(math.log(columns) / 2 + 0.7, 1.5)] * columns).T
        return mean, sd

    def linear_variances(self, theta: Array) -> Array:
        """For each linear input. Those of a group together have the variance in `theta`."""
        each = np.exp(theta[SCALE + 1 : self.variances]) / np.where(self.sizes, self.sizes, np.inf)
        return each[self.groups.linear]

    def lengthscales(self, theta: Array) -> Array:
        return np.exp(theta[self.variances :])[self.groups.smooth]


class Matern(NamedTuple):
    """`(1 + r + r^2 / 3) exp(-r)` between points u and v, at the distance r, and `(1 + r) exp(-r)`.

    The derivative of the first in the logarithm of a lengthscale is the second times
    `(u_j - v_j)^2 / 3`.
    """

    values: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, u: Tensor, v: Tensor) -> "Matern":
        values, slopes, decay = (empty((len(u), len(v)), u.device) for _ in range(3))
        torch.addmm(v.square().sum(dim=1), u, v.T, alpha=-2, out=values)
        values.add_(u.square().sum(dim=1, keepdim=True)).clamp_(1e-300, 70.0**2)
        r = torch.rsqrt(values, out=slopes).mul_(values)
        torch.neg(r, out=decay).exp_()
        torch.addcmul(decay, decay, r, out=slopes)
        return cls(torch.addcmul(slopes, decay, values, value=1 / 3, out=values), slopes)


class Process:
    """The process at one `theta`. Its precision is `H = C^-1 = D^-1 - V V'`.

    Attributes
    ----------
    value : float
        The negative log posterior. It is infinite if the matrices cannot be factored.
    root : tensor of shape (n, m + p + q)
        V.
    alpha : tensor of shape (n, k)
        `H response`.
    """

    def __init__(self, data: Training, theta: Array) -> None:
        self.data, self.theta, device = data, theta, data.smooth.device
        self.noise, self.intercepts, self.scale = np.exp(theta[:3])
        self.noise += NOISE_FLOOR
        self.stretch = to_device(math.sqrt(5) / data.lengthscales(theta), device)
        self.u, self.v = data.smooth * self.stretch, data.landmarks * self.stretch
        (n, m), self.between, self.among = (
            (len(self.u), len(self.v)),
            *(Matern.of(points, self.v) for points in (self.u, self.v)),
        )
        self.whitener, _, failed = _inverse_root(self.among.values, _JITTER)

        spreads = to_device(np.sqrt(data.linear_variances(theta)), device)
        others = torch.cat([data.linear * spreads, math.sqrt(TREND_VARIANCE) * data.trend], dim=1)
        self.phi = empty((n, m + others.shape[1]), device)
        torch.mm(self.between.values, math.sqrt(self.scale) * self.whitener, out=self.phi[:, :m])
        self.phi[:, m:] = others
        self.missed = (self.scale - _squares(self.phi[:, :m])).clamp_(min=0)
        self.weights = (self.noise + self.missed).reciprocal()

        weighted = self._over_noise(self.phi)
        self.inner, half_log_det, singular = _inverse_root(self.phi.T @ weighted, 1.0)
        self.root = torch.mm(weighted, self.inner, out=empty(weighted.shape, device))
        self.alpha = self.precision(data.response)
        value = (self.alpha * data.response).sum() / 2 + half_log_det - self.weights.log().sum() / 2
        if data.clusters is not None:
            value += torch.log1p(self.intercepts * self._by_cluster(self.weights)).sum() / 2
        z = (theta - data.prior[0]) / data.prior[1]
        value = float(value.masked_fill(failed | singular, math.inf).nan_to_num(math.inf))
        self.value = value + z @ z / 2

    def precision(self, x: Tensor) -> Tensor:
        """`H x`, for x of shape (n, j)."""
        return self._over_noise(x).addmm_(self.root, (x.T @ self.root).T, alpha=-1)

    @cached_property
    def diagonal(self) -> Tensor:
        """Of H. `alpha` over this is each row's held-out residual."""
        own = self.weights
        if self.data.clusters is not None:
            own = own - own.square() * self._pooling[self.data.clusters]
        return own - _squares(self.root)

    @cached_property
    def coefficients(self) -> Tensor:
        """(m + p + q, k): the fitted function is `Phi @ coefficients`."""
        return (self.alpha.T @ self.phi).T

    @cached_property
    def beta(self) -> Tensor:
        """(m, k): the Matern's part of the fitted function is `K_nm @ beta`."""
        return math.sqrt(self.scale) * self.whitener @ self.coefficients[: len(self.v)]

    def newton(self) -> tuple[Array, Array]:
        """The gradient of `value`, and the average information, which stands in for its Hessian.

        With `S = (H - alpha alpha') / 2`, these are `trace(S dC)` and `(dC alpha)' H (dC alpha) / 2`.
        """
        data, alpha, m, device = self.data, self.alpha, len(self.v), self.alpha.device
        s = (self.diagonal - _squares(alpha)) / 2
        by_feature = (1 - _squares(self.inner) - _squares(self.coefficients)) / 2
        members = np.r_[np.full(m, SCALE), SCALE + 1 + data.groups.linear]
        members = to_device(members[:, None] == np.arange(data.variances), device)
        variances = by_feature[: len(members)] @ members
        variances[NOISE] += (self.noise - NOISE_FLOOR) * s.sum()
        variances[SCALE] += s @ self.missed
        if data.clusters is not None:
            sums = self._by_cluster(self.weights)
            explained = sum(self._by_cluster(one).square().sum() for one in (self.root, alpha))
            variances[CLUSTER] += ((sums * self._pooling).sum() - self.intercepts * explained) / 2

        # The Matern's part of C is `a P K_mn` off the diagonal, for the interpolation weights P.
        back = self.whitener.T / math.sqrt(self.scale)
        p = torch.mm(self.phi[:, :m], back, out=empty((len(alpha), m), device))
        sp = torch.mm(self.root, self.inner[:m].T @ back / 2, out=empty(p.shape, device))
        sp.addmm_(alpha, self.beta.T, alpha=-0.5 / self.scale).addcmul_(p, s[:, None], value=-1)
        among = _spread(self.v, self.v, (p.T @ sp).mul_(self.among.slopes))
        lengths = 2 * _spread(self.u, self.v, sp.mul_(self.between.slopes)) - among
        tied = to_device(np.eye(data.groups.smooth.max() + 1)[data.groups.smooth], device)
        gradient = torch.cat([variances, self.scale / 3 * lengths @ tied])

        information = gradient.new_zeros(len(gradient), len(gradient))
        for own, beta, coefficients in zip(alpha.T, self.beta.T, self.coefficients.T, strict=True):
            moves = self.phi[:, : len(members)] @ (coefficients[: len(members), None] * members)
            moves[:, NOISE] += self.noise * own
            moves[:, SCALE] += self.missed * own
            if data.clusters is not None:
                moves[:, CLUSTER] += self.intercepts * self._by_cluster(own)[data.clusters]
            inward = self.scale * _moved(self.v, self.u, self.between.slopes.T, own)
            inward -= _moved(self.v, self.v, self.among.slopes, beta)
            outward = _moved(self.u, self.v, self.between.slopes, beta) @ tied
            moves = torch.cat([moves, outward.addmm_(p, inward @ tied) / 3], dim=1)
            information.addmm_(moves.T, self.precision(moves), alpha=0.5)
        mean, sd = data.prior
        return to_host(gradient) + (self.theta - mean) / sd**2, to_host(information) + np.diag(
            sd**-2
        )

    def gradients(self, component: int) -> Tensor:
        """(n, s): of the Matern's part of the fitted function, in the Matern's inputs."""
        beta, slopes = self.beta[:, component, None], self.between.slopes
        return (slopes @ (beta * self.v) - self.u * (slopes @ beta)) * self.stretch / 3

    def jump(self, back: int, component: int) -> Tensor:
        """(n,): how much the fitted function rises across the step that is `back` from the last."""
        data, sides = self.data, []
        for side in (-1, 1):
            u = self.u.clone()
            u[:, -back] = side * self.stretch[-back]
            sides.append(Matern.of(u, self.v).values @ self.beta[:, component])
        slope = self.coefficients[len(self.v) + data.linear.shape[1] - back, component]
        return sides[1] - sides[0] + 2 * math.sqrt(data.linear_variances(self.theta)[-back]) * slope

    def _over_noise(self, x: Tensor) -> Tensor:
        """`D^-1 x`."""
        weighted = torch.mul(x, self.weights[:, None], out=empty(x.shape, x.device))
        if self.data.clusters is not None:
            means = self._pooling[:, None] * self._by_cluster(weighted)
            weighted.addcmul_(means[self.data.clusters], self.weights[:, None], value=-1)
        return weighted

    @cached_property
    def _pooling(self) -> Tensor:
        """For each cluster, the variance of its intercept given its rows."""
        return self.intercepts / (1 + self.intercepts * self._by_cluster(self.weights))

    def _by_cluster(self, x: Tensor) -> Tensor:
        assert self.data.clusters is not None
        return x.new_zeros(self.data.count, *x.shape[1:]).index_add_(0, self.data.clusters, x)


def fitted(data: Training, theta: Array, tolerance: float) -> tuple[Process, int]:
    """The process at the mode of the posterior, by Newton's method, and the evaluations it took.

    The search ends when a step promises to gain less than `tolerance`.
    """
    process, evaluations, reach = Process(data, theta), 1, _REACH
    newton = process.newton()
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
            newton = process.newton()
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
    """The R with `R R' = (matrix + ridge I)^-1`, half the log determinant, and whether it failed."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    lower, failure = torch.linalg.cholesky_ex(matrix + ridge * identity)
    root = torch.linalg.solve_triangular(lower.T, identity, upper=True)
    return root, lower.diagonal().log().sum(), failure != 0


def _squares(x: Tensor) -> Tensor:
    """The squared length of each row."""
    return torch.linalg.vector_norm(x, dim=1).square()


def _spread(u: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """(s,): `sum_ik weights_ik (u_i - v_k)^2`."""
    crossed = ((u.T @ weights) * v.T).sum(dim=1)
    return weights.sum(dim=1) @ u.square() + weights.sum(dim=0) @ v.square() - 2 * crossed


def _moved(u: Tensor, v: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """(len(u), s): `sum_k weights_ik (u_i - v_k)^2 x_k`."""
    powers = x[:, None] * torch.cat([torch.ones_like(v[:, :1]), v, v.square()], dim=1)
    total, first, second = (powers.T @ weights.T).T.split([1, u.shape[1], u.shape[1]], dim=1)
    return u * (u * total - 2 * first) + second
