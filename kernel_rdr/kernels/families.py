"""The caller's kernel as a function of its parameters, for a search by marginal likelihood."""

import math
from collections.abc import Callable
from copy import deepcopy

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kernel_rdr.kernels.modules import Module, evaluate

Pullback = Callable[[Tensor], Tensor]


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
        """`K`, and the map from a symmetric gradient in `K` to the gradient in `theta`."""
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
        """A GPyTorch kernel and an amplitude, whose product gives `K`."""
        self._load(theta)
        return self._module, float(theta[-1].exp())

    def _load(self, theta: Tensor) -> None:
        vector_to_parameters(theta[:-1].clone(), self._free)
