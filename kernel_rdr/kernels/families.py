"""Kernels with free parameters, in the form that a likelihood search needs."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Protocol

import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kernel_rdr.kernels.modules import Module, evaluate

Pullback = Callable[[Tensor], Tensor]


class Family(Protocol):
    """A kernel matrix on fixed inputs, as a function of unconstrained parameters `theta`.

    `theta` has independent normal priors, and the search starts at their means.
    """

    prior_mean: Tensor
    prior_sd: Tensor

    def matrix(self, theta: Tensor) -> tuple[Tensor, Pullback]:
        """`K`, and the map from a symmetric gradient in `K` to the gradient in `theta`."""

    def kernel(self, theta: Tensor) -> tuple[Module, float]:
        """A GPyTorch kernel and an amplitude, whose product gives `K`."""


class MaternPlusLinear:
    """The default: `a Matern52(z / lengthscale) + b z'z / E|z|^2`.

    `theta` holds the logarithms of the d lengthscales, `a` and `b`. On standardised inputs
    `E|z|^2` is d. Constant columns do not count towards d, so they change nothing.
    """

    def __init__(self, inputs: Tensor, spread: Tensor, varies: Tensor, mean_square: float) -> None:
        self._centred = inputs - inputs.mean(dim=0)
        self._mean_square = mean_square or 1.0
        self._linear = inputs @ inputs.T / self._mean_square
        lengthscale = spread.log() + math.log(max(int(varies.sum()), 1)) / 2 + 0.7
        self.prior_mean = torch.cat([lengthscale, inputs.new_tensor([0.0, -2.0])])
        self.prior_sd = torch.cat([torch.full_like(spread, 1.5), inputs.new_tensor([3.0, 3.0])])

    def matrix(self, theta: Tensor) -> tuple[Tensor, Pullback]:
        u = self._centred * (math.sqrt(5) * torch.exp(-theta[:-2]))
        linear_scale = float(theta[-1].exp())
        norms = u.square().sum(dim=1)
        squared = torch.addmm(norms, u, u.T, alpha=-2).add_(norms[:, None]).clamp_(0, 150.0**2)
        r = squared.sqrt()
        decay = torch.sub(theta[-2], r).exp_()
        slope = torch.addcmul(decay, decay, r, out=r)
        smooth = torch.addcmul(slope, decay, squared, value=1 / 3, out=squared)

        def pullback(gradient: Tensor) -> Tensor:
            # d k / d log(lengthscale_j) = a (1 + r) exp(-r) (u_j - u_j')^2 / 3
            weighted = slope.mul_(gradient)
            lengthscales = weighted.sum(dim=1) @ u.square() - (u.T @ weighted * u.T).sum(dim=1)
            flat = gradient.flatten()
            scales = [flat @ smooth.flatten(), linear_scale * (flat @ self._linear.flatten())]
            return torch.cat([2 / 3 * lengthscales, torch.stack(scales)])

        return torch.add(smooth, self._linear, alpha=linear_scale, out=decay), pullback

    def kernel(self, theta: Tensor) -> tuple[Module, float]:
        """The two scales are normalised to sum to one, which gives a penalty its meaning."""
        with torch.device(theta.device):
            smooth = ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=len(theta) - 2)).double()
            linear = LinearKernel().double()
            shares = theta[-2:].softmax(dim=0)
            smooth.base_kernel.lengthscale = theta[:-2].exp()
            smooth.outputscale = shares[0]
            linear.variance = shares[1] / self._mean_square
            return (smooth + linear).eval(), float(theta[-2:].exp().sum())


class FreeParameters:
    """The caller's kernel times an amplitude, differentiated by autograd.

    `theta` holds the raw parameters that require a gradient, under a wide prior about the
    caller's values, and then the logarithm of the amplitude.
    """

    def __init__(self, module: Module, inputs: Tensor) -> None:
        self._module, self._inputs = deepcopy(module), inputs
        self._free = [p for p in self._module.parameters() if p.requires_grad]
        size = float(evaluate(module, inputs, inputs).detach().diagonal().mean()) or 1.0
        start = [parameter.detach() for parameter in self._free]
        self.prior_mean = parameters_to_vector([*start, inputs.new_tensor([-math.log(size)])])
        self.prior_sd = torch.full_like(self.prior_mean, 5.0) + self.prior_mean.abs()

    def matrix(self, theta: Tensor) -> tuple[Tensor, Pullback]:
        self._load(theta)
        with torch.enable_grad():
            log_amplitude = theta[-1:].clone().requires_grad_()
            matrix = log_amplitude.exp() * evaluate(self._module, self._inputs, self._inputs)

        def pullback(gradient: Tensor) -> Tensor:
            leaves = [*self._free, log_amplitude]
            parts = torch.autograd.grad(matrix, leaves, gradient, materialize_grads=True)
            return torch.cat([part.flatten() for part in parts])

        return matrix.detach().clone(), pullback

    def kernel(self, theta: Tensor) -> tuple[Module, float]:
        self._load(theta)
        return self._module, float(theta[-1].exp())

    def _load(self, theta: Tensor) -> None:
        vector_to_parameters(theta[:-1].clone(), self._free)
