"""Fitting the caller's own kernel by the marginal likelihood of a Gaussian process."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.kernels.families import FreeParameters

NOISE_FLOOR = 1e-6
VARIANCE_PRIOR = (-1.5, 4.0)  # Mean and standard deviation of a noise variance's logarithm.
TREND_VARIANCE = 10.0
_STEPS = 30


class Optimum(NamedTuple):
    """The best parameters. `noise` is the sum of the rows' and the clusters' variances."""

    theta: Tensor
    noise: float
    steps: int


class MarginalLikelihood:
    """The negative log posterior of `response ~ N(0, K + 10 F F' + noise I + variance B)`.

    `B` marks pairs of rows in one cluster. The parameters are the family's `theta` and then
    the logarithms of the variances. The k columns of `response`, (n, k), are the same rows
    under different regimes, not new data, so their likelihoods are averaged.
    """

    def __init__(
        self, family: FreeParameters, response: Tensor, trend: Tensor, same_cluster: Tensor | None
    ) -> None:
        self.family, self.response, self.trend = family, response, trend
        self.same_cluster = same_cluster
        self.variances = 1 if same_cluster is None else 2
        mean, sd = ([value] * self.variances for value in VARIANCE_PRIOR)
        self.prior_mean = np.append(to_host(family.prior_mean), mean)
        self.prior_sd = np.append(to_host(family.prior_sd), sd)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Return the value and its gradient."""
        n, k = self.response.shape
        z = (parameters - self.prior_mean) / self.prior_sd
        # A finite, bad value makes the line search step back; an infinite one ends it.
        refusal = n / NOISE_FLOOR, np.zeros_like(parameters)
        if np.abs(z).max() > 6:
            return refusal
        theta = to_device(parameters[: -self.variances], self.response.device)
        variances = np.exp(parameters[-self.variances :])
        covariance, pullback = self.family.matrix(theta)
        covariance.addmm_(self.trend, self.trend.T, alpha=TREND_VARIANCE * n)
        covariance.diagonal().add_(variances[0] + NOISE_FLOOR)
        if self.same_cluster is not None:
            covariance.add_(self.same_cluster, alpha=variances[1])
        factor, failure = torch.linalg.cholesky_ex(covariance.T)
        if failure or not torch.isfinite(factor[-1, -1]):
            return refusal

        inverse = torch.cholesky_inverse(factor).T
        alpha = inverse @ self.response
        value = (self.response * alpha).sum() / (2 * k) + factor.diagonal().log().sum()
        slope = inverse.addmm_(alpha, alpha.T, beta=0.5, alpha=-0.5 / k)  # d value / d covariance
        slopes = [slope.trace()]
        if self.same_cluster is not None:
            slopes.append(slope.flatten() @ self.same_cluster.flatten())
        gradient = np.append(to_host(pullback(slope)), variances * to_host(torch.stack(slopes)))
        return float(value) + z @ z / 2, gradient + z / self.prior_sd

    def minimize(self) -> Optimum:
        # The rows pin the noise down, with curvature n / 2; other parameters have about ten.
        # Starting from those curvatures halves the number of steps. L-BFGS-B is avoided because it
        # wakes SciPy's BLAS threads, which compete with PyTorch's and triple the time.
        inverse_curvature = np.full(len(self.prior_mean), 0.1)
        inverse_curvature[-self.variances] = min(0.1, 3 / len(self.response))
        options = {"maxiter": _STEPS, "gtol": 0.2, "hess_inv0": np.diag(inverse_curvature)}
        found = minimize(self, self.prior_mean, jac=True, method="BFGS", options=options)
        theta = to_device(found.x[: -self.variances], self.response.device)
        noise = math.fsum(np.exp(found.x[-self.variances :])) + NOISE_FLOOR
        return Optimum(theta, noise, found.nit)
