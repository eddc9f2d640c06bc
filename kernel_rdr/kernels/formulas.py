"""Ways to compute one tile of a kernel matrix: fused for common kernels, else by GPyTorch.

A formula maps each side's points once, with `left` and `right`, and then computes any tile
from rows of the two results.
"""

import math
from copy import deepcopy
from typing import Protocol

import torch
from gpytorch.kernels import AdditiveKernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from kernel_rdr.kernels.modules import Module, evaluate

# exp(-70) is far below rounding, and much smaller values breed subnormal numbers, which are slow.
_LEAST_EXPONENT = -70.0


class Formula(Protocol):
    def left(self, points: Tensor) -> Tensor: ...

    def right(self, points: Tensor) -> Tensor: ...

    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        """(len(left), len(right)). It may live in `scratch`, a vector of three times its size."""


class ThroughGPyTorch:
    """Any kernel, by its own code."""

    def __init__(self, module: Module, dtype: torch.dtype) -> None:
        self.module = module if dtype == torch.float64 else deepcopy(module).to(dtype)

    def left(self, points: Tensor) -> Tensor:
        return points

    right = left

    @torch.no_grad()
    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        return evaluate(self.module, left, right)


class Fused:
    """`scale * shape(|x - y| / lengthscale) + sum_j variance_j x_j y_j`, without allocating.

    The shape is the RBF's (`nu` is infinite) or a Matern's. With `u = (x - origin) * stretch`,
    the sides are `[u, |u|^2, 1, x * variance]` and `[-2 u, 1, |u|^2, x]`, so that one product
    gives the squared distances. Measuring from an `origin` among the data keeps their digits.
    """

    def __init__(
        self, nu: float, lengthscale: Tensor, scale: float, variance: Tensor | None, origin: Tensor
    ) -> None:
        self.nu, self.scale, self.variance, self.origin = nu, scale, variance, origin
        self.stretch = math.sqrt(0.5 if nu == math.inf else 2 * nu) / lengthscale

    def left(self, points: Tensor) -> Tensor:
        u = (points - self.origin) * self.stretch
        norms = u.square().sum(dim=1, keepdim=True)
        linear = [] if self.variance is None else [points * self.variance]
        return torch.cat([u, norms, torch.ones_like(norms), *linear], dim=1)

    def right(self, points: Tensor) -> Tensor:
        u = (points - self.origin) * self.stretch
        norms = u.square().sum(dim=1, keepdim=True)
        sides = [-2 * u, torch.ones_like(norms), norms]
        if self.nu == math.inf:  # The product is then the exponent itself.
            sides = [2 * u, -sides[1], math.log(self.scale) - norms]
        return torch.cat(sides if self.variance is None else [*sides, points], dim=1)

    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        width, size = len(self.origin), len(left) * len(right)
        out, r, decay = scratch[: 3 * size].view(3, len(left), len(right))
        ours, theirs = left[:, : width + 2], right[:, : width + 2]
        log_scale = math.log(self.scale)

        if self.nu == math.inf:
            torch.mm(ours, theirs.T, out=out).clamp_(min=log_scale + _LEAST_EXPONENT).exp_()
        elif self.nu == 0.5:
            # This shape has a corner at zero, where the product's rounding would show as 1e-8.
            exact = "donot_use_mm_for_euclid_dist"
            r = torch.cdist(ours[:, :width], theirs[:, :width] / -2, compute_mode=exact)
            torch.exp(r.clamp_(max=-_LEAST_EXPONENT).neg_().add_(log_scale), out=out)
        else:
            squared = torch.mm(ours, theirs.T, out=out).clamp_(0, _LEAST_EXPONENT**2)
            torch.sqrt(squared, out=r)
            torch.sub(log_scale, r, out=decay).exp_()
            terms = r if self.nu == 1.5 else r.add_(squared, alpha=1 / 3)
            torch.addcmul(decay, decay, terms, out=out)
        if self.variance is not None:
            out.addmm_(left[:, width + 2 :], right[:, width + 2 :].T)
        return out


def formula_for(module: Module, origin: Tensor, dtype: torch.dtype) -> Formula:
    """Fuse one scaled RBF or Matern, with or without one scaled linear kernel."""
    terms = _terms(module, 1.0)
    smooth = [(s, part) for s, part in terms if type(part) in (RBFKernel, MaternKernel)]
    linear = [(s, part) for s, part in terms if type(part) is LinearKernel]
    sees_all = all(getattr(part, "active_dims", None) is None for part in module.modules())
    if not sees_all or len(smooth) != 1 or len(linear) > 1 or len(terms) != 1 + len(linear):
        return ThroughGPyTorch(module, dtype)
    [(scale, part)] = smooth
    if scale <= 0:
        return ThroughGPyTorch(module, dtype)
    variance = linear[0][0] * linear[0][1].variance.detach().flatten() if linear else None
    nu = part.nu if type(part) is MaternKernel else math.inf
    return Fused(nu, part.lengthscale.detach().flatten(), scale, variance, origin)


def _terms(module: Module, scale: float) -> list[tuple[float, Module]]:
    """The kernel as a weighted sum. Types are matched exactly: a subclass may do anything."""
    if type(module) is ScaleKernel:
        return _terms(module.base_kernel, scale * module.outputscale.item())
    if type(module) is AdditiveKernel:
        return [term for part in module.kernels for term in _terms(part, scale)]
    return [(scale, module)]
