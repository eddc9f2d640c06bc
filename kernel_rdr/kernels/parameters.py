"""The free parameters of the caller's kernel, in coordinates where a search needs no bounds."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, constraints, transform_to

from kernel_rdr.devices import to_device
from kernel_rdr.kernels.modules import Module, cleared, parts_of


class FreeParameters:
    """`theta` has a tensor for each parameter of `module` that requires a gradient.

    A bounded parameter is on a log or logit scale between its bounds, whether or not GPyTorch's
    constraint has a transform of its own. Any other is as it is. `load` writes them to the module.
    """

    def __init__(self, module: Module) -> None:
        self.module, self._free = module, {}
        for part in module.modules():
            for name, raw in part.named_parameters(recurse=False):
                if raw.requires_grad:
                    self._free[raw] = part, name, getattr(part, f"{name}_constraint", None)
        self.bounded = [_bounds(bounds) is not None for _, _, bounds in self._free.values()]
        each = ((raw, bounds) for raw, (_, _, bounds) in self._free.items())
        self.theta = [_coordinates(b, raw if b is None else b.transform(raw)) for raw, b in each]
        self._raw: list[Tensor] = []

    def load(self, theta: Sequence[Tensor]) -> None:
        self._raw = []
        for own, (raw, (_, _, bounds)) in zip(theta, self._free.items(), strict=True):
            value = own if (between := _bounds(bounds)) is None else between(own)
            self._raw.append(value if bounds is None else bounds.inverse_transform(value))
            raw.data.copy_(self._raw[-1].detach())
        cleared(self.module)

    def backward(self, value: Tensor, theta: Sequence[Tensor]) -> None:
        """Add a value's gradient to `theta`, whether it goes through the module or not."""
        found = torch.autograd.grad(value, [*self._free, *theta], materialize_grads=True)
        torch.autograd.backward([*self._raw, *theta], found)

    def log_prior(self) -> Tensor | float:
        """The log density of the kernel's own priors."""
        priors = self.module.named_priors()
        return sum(prior.log_prob(value(part)).sum() for _, part, prior, value, _ in priors)

    def starts(self, inputs: Tensor, generator: np.random.Generator) -> Iterator[list[Tensor]]:
        """Yield other places to start from: lengthscales on the data's scale, and random moves.

        Those also part the components of a mixture, which GPyTorch starts out equal.
        """
        spread = inputs.std(dim=0, correction=0)
        spread = spread.where(spread > 0, 1)
        seen = dict(parts_of(self.module, list(range(len(spread)))))
        for share in (0.03, 0.1, 0.3, 1, 3):
            theta = list(self.theta)
            for j, (part, name, bounds) in enumerate(self._free.values()):
                if name == "raw_lengthscale":
                    own = spread[seen[part]]
                    wanted = own * len(own) ** 0.5 if theta[j].numel() == len(own) else own.norm()
                    theta[j] = _coordinates(bounds, share * wanted.expand_as(theta[j]))
            yield theta
        for _ in range(8):
            normal = generator.normal
            moves = (normal(0, 1.5) + normal(0, 0.7, x.shape) for x in self.theta)
            each = zip(self.theta, self.bounded, moves, strict=True)
            yield [x + bounded * to_device(move, x.device) for x, bounded, move in each]


def _bounds(constraint: Any) -> Transform | None:
    """The map from all numbers to the values that a GPyTorch constraint allows."""
    if constraint is None:
        return None
    low, high = constraint.lower_bound, constraint.upper_bound
    if low.isfinite().all():
        both = high.isfinite().all()
        allowed = constraints.interval(low, high) if both else constraints.greater_than(low)
        return transform_to(allowed)
    return transform_to(constraints.less_than(high)) if high.isfinite().all() else None


def _coordinates(constraint: Any, value: Tensor) -> Tensor:
    """A value on or beyond a bound is moved inside, where it has a gradient."""
    if (between := _bounds(constraint)) is None:
        return value.detach().clone()
    low, high = constraint.lower_bound, constraint.upper_bound
    margin = torch.minimum((high - low) / 20, torch.minimum(low.abs(), high.abs()) / 10 + 0.01)
    inside = value.where((low < value) & (value < high), value.clamp(low + margin, high - margin))
    return between.inv(inside).detach()
