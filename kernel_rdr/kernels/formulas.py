"""Ways to compute one tile of a kernel matrix: fused for common kernels, else by GPyTorch.

A tile is a small block of the matrix. A fused formula computes it directly, in a few in-place
operations. A formula maps each side's points once, with `left` and `right`, and then computes any
tile from rows of the two results.
"""

import math
from typing import Protocol

import torch
from gpytorch.kernels import AdditiveKernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from kernel_rdr.kernels.default.kernel import DefaultKernel
from kernel_rdr.kernels.matern import FURTHEST, LOG2_E, left_factor, matern_, right_factor
from kernel_rdr.kernels.modules import Module, copied, evaluate

_CLOSE = 1e-3  # A squared distance, as a share of the squared distance from the origin.
_REMOTE = 1e6  # A squared distance from the origin, in lengthscales.
_OWN_SWITCHES = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase)


class TileFormula(Protocol):
    def left(self, points: Tensor) -> Tensor: ...

    def right(self, points: Tensor) -> Tensor: ...

    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        """Return a tile, of shape (len(left), len(right)).

        The tile may be a view of `scratch`, a vector of three times its size.
        """


class ThroughGPyTorch:
    """Evaluates any kernel by calling the kernel's own GPyTorch code."""

    def __init__(self, module: Module, dtype: torch.dtype) -> None:
        # In float32, a GPU runs these layers with fewer digits unless it is told otherwise.
        exact = any(isinstance(part, _OWN_SWITCHES) for part in module.modules())
        self.dtype = torch.float64 if exact else dtype
        self.module = module if self.dtype == torch.float64 else copied(module).to(dtype)

    def left(self, points: Tensor) -> Tensor:
        return points

    right = left

    @torch.no_grad()
    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        return evaluate(self.module, left.to(self.dtype), right.to(self.dtype))


class Fused:
    """`scale * shape(|x - y| / lengthscale)`, for a Matern, or for the RBF at `nu = inf`.

    Points are measured from the mean of the centres, which limits the digits lost to cancellation.
    """

    def __init__(self, nu: float, lengthscale: Tensor, scale: float, centres: Tensor) -> None:
        self.nu, self.log_scale, self.origin = nu, math.log(scale), centres.mean(dim=0)
        self.stretch = math.sqrt(0.5 if nu == math.inf else 2 * nu) / lengthscale
        # Unless centres lie far apart, the RBF can skip the pass that bounds its exponent.
        furthest = float(self.left(centres)[:, -2].max())
        self._far = furthest > FURTHEST
        # The product's rounding grows with that distance. The Matern-1/2 has a corner at zero,
        # where it would show as 1e-8. So the distances of close pairs are then taken from
        # differences.
        self._careful = nu == 0.5 or furthest > _REMOTE

    @property
    def diagonal(self) -> float:
        return math.exp(self.log_scale)

    def left(self, points: Tensor) -> Tensor:
        return left_factor((points - self.origin) * self.stretch)

    def right(self, points: Tensor) -> Tensor:
        factor = right_factor((points - self.origin) * self.stretch)
        # The product is then the exponent itself, to the base 2.
        if self.nu == math.inf and not self._careful:
            factor.neg_()[:, -1] += self.log_scale
            factor *= LOG2_E
        return factor

    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        shape = (3, len(left), len(right))
        out, r, decay = scratch[: math.prod(shape)].view(shape).unbind()
        torch.mm(left, right.T, out=out)
        if self._careful:
            close = (out < _CLOSE * left[:, -2:-1]).nonzero()
            for i, j in (pairs.T for pairs in close.split(1 + out.numel() // left.shape[1])):
                out[i, j] = torch.add(left[i, :-2], right[j, :-2], alpha=0.5).square_().sum(dim=1)
        if self.nu == 0.5:
            return out.clamp_(0, FURTHEST**2).sqrt_().neg_().add_(self.log_scale).exp_()
        if self.nu == math.inf:
            if self._careful:
                out.sub_(self.log_scale).mul_(-LOG2_E)
            if self._far or out.dtype == torch.float32:
                out.clamp_(min=(self.log_scale - FURTHEST) * LOG2_E)
            return out.exp2_()
        matern_(out, r, decay, self.log_scale)
        return r if self.nu == 1.5 else out


class FusedWithIntercepts(Fused):
    """Adds each of some `variances` where the codes in one of the points' last columns agree."""

    def __init__(
        self, nu: float, lengthscale: Tensor, scale: float, centres: Tensor, variances: list[float]
    ) -> None:
        self.variances, self._cut = variances, -len(variances)
        self._smooth = Fused(nu, lengthscale, scale, centres[:, : self._cut])

    @property
    def diagonal(self) -> float:
        return self._smooth.diagonal + sum(self.variances)

    def left(self, points: Tensor) -> Tensor:
        return torch.cat([self._smooth.left(points[:, : self._cut]), points[:, self._cut :]], 1)

    def right(self, points: Tensor) -> Tensor:
        return torch.cat([self._smooth.right(points[:, : self._cut]), points[:, self._cut :]], 1)

    def tile(self, left: Tensor, right: Tensor, scratch: Tensor) -> Tensor:
        tile = self._smooth.tile(left[:, : self._cut], right[:, : self._cut], scratch)
        same = scratch[2 * tile.numel() : 3 * tile.numel()].view(tile.shape)
        for j, variance in enumerate(self.variances, start=self._cut):
            torch.eq(left[:, j, None], right[:, j].contiguous(), out=same)
            tile.add_(same, alpha=variance)
        return tile


def formula_for(
    module: Module, centres: Tensor, dtype: torch.dtype
) -> tuple[TileFormula, Tensor | None]:
    """A formula, and the variances of a linear kernel `sum_j variance_j x_j y_j` to add to it.

    One scaled RBF or Matern is fused, with or without one scaled linear kernel. For a
    `DefaultKernel`, both are to be applied to its `features`.
    """
    terms = _terms(module, 1.0, outermost=True)
    smooth = [(s, part) for s, part in terms if type(part) in (RBFKernel, MaternKernel)]
    linear = [(s, part) for s, part in terms if type(part) is LinearKernel]
    sees_all = all(getattr(part, "active_dims", None) is None for part in module.modules())
    if not sees_all or len(smooth) != 1 or len(linear) > 1 or len(terms) != 1 + len(linear):
        return ThroughGPyTorch(module, dtype), None
    [(scale, part)] = smooth
    if scale <= 0:
        return ThroughGPyTorch(module, dtype), None
    variance = linear[0][0] * linear[0][1].variance.detach().flatten() if linear else None
    if variance is not None and type(module) is DefaultKernel:
        variance = variance * module.weights.square()
    nu = part.nu if type(part) is MaternKernel else math.inf
    shape = nu, part.lengthscale.detach().flatten(), scale, centres
    if type(module) is DefaultKernel and module.intercepts:
        return FusedWithIntercepts(*shape, list(module.intercepts.values())), variance
    return Fused(*shape), variance


def _terms(module: Module, scale: float, outermost: bool = False) -> list[tuple[float, Module]]:
    """The kernel as a weighted sum. Types are matched exactly: a subclass may do anything."""
    if type(module) is ScaleKernel:
        return _terms(module.base_kernel, scale * module.outputscale.item())
    if type(module) is AdditiveKernel or (outermost and type(module) is DefaultKernel):
        return [term for part in module.kernels for term in _terms(part, scale)]
    return [(scale, module)]
