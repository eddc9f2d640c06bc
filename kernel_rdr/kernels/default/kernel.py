"""The default kernel: a Matern and a linear kernel, on the features of a list of terms."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor

from kernel_rdr.arrays import Array, changed
from kernel_rdr.devices import side_by_side, to_device
from kernel_rdr.kernels.default.terms import Plain, Term, TermInputs, Warp
from kernel_rdr.kernels.scaling import TrimmedScaling


class ParameterSharing(NamedTuple):
    """For each smooth feature the number of its lengthscale, and for each linear one its variance.

    `log_variances` has each variance's prior. `names` tells the variances and then the lengthscales
    apart, so that tuned values carry over to another list of terms.
    """

    smooth: Array
    linear: Array
    log_variances: Sequence[tuple[float, float]]
    names: Sequence[Hashable] = ()


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Maps a stage's d columns, in their own units, to the features of all the terms in turn.

    `strengths` has a figure for each term, if it is known how much they matter. The columns
    that are `unpenalised` join the stage's trend.
    """

    scaling: TrimmedScaling
    terms: tuple[Term, ...]
    strengths: Sequence[float] = ()
    unpenalised: Sequence[int] = ()

    def to(self, device: torch.device) -> "FeatureMap":
        held = {name: one for name, one in vars(self.scaling).items() if isinstance(one, Tensor)}
        scaling = changed(self.scaling, **{name: one.to(device) for name, one in held.items()})
        return replace(self, scaling=scaling, terms=tuple(term.to(device) for term in self.terms))

    def block(self, points: Array | Tensor | TermInputs) -> TermInputs:
        if isinstance(points, TermInputs):
            return points
        return TermInputs(to_device(points, self.scaling.device), self.scaling)

    def smooth(self, points: Array | Tensor | TermInputs) -> Tensor:
        block = self.block(points)
        return joined([block.smooth(term) for term in self.terms])

    def linear(self, points: Array | Tensor | TermInputs) -> Tensor:
        block = self.block(points)
        return joined([term.linear(block) for term in self.terms])

    @cached_property
    def places(self) -> dict[Term, tuple[range, range]]:
        """Where each term's features lie among the smooth ones, and among the linear ones."""
        block, found, (s, p) = self.block(self.scaling.centre[None]), {}, (0, 0)
        for term in self.terms:
            ends = s + term.smooth(block).shape[1], p + term.linear(block).shape[1]
            found[term], (s, p) = (range(s, ends[0]), range(p, ends[1])), ends
        return found

    @cached_property
    def matern_columns(self) -> dict[int, int]:
        """For each column that the Matern sees, its place among the smooth features."""
        pairs = (zip(term.matern_columns, at[0], strict=False) for term, at in self.places.items())
        return dict(sorted(pair for own in pairs for pair in own))

    def described(self, labels: Sequence[str]) -> tuple[str, ...]:
        """What was learned, in the columns' own names and units, the strongest first."""
        terms, strengths = self.terms, self.strengths
        order = sorted(range(len(terms)), key=lambda j: -strengths[j] if strengths else 0)
        found = (terms[j].described(labels) for j in order)
        return tuple(dict.fromkeys(filter(None, found)))

    def alone(self, column: int) -> Term:
        """A term whose one smooth feature is this column, as the Matern sees it."""
        warps = (one for one in self.terms if isinstance(one, Warp) and one.column == column)
        return next(warps, Plain((), [column]))

    @cached_property
    def sharing(self) -> ParameterSharing:
        lengthscales: dict[Hashable, int] = {}
        variances: dict[Hashable, int] = {}
        smooth, linear, priors = [], [], {}
        for term, (own, flat) in self.places.items():
            pool, prior, one_lengthscale = term.prior
            for j in range(len(own)):
                name = term, 0 if one_lengthscale else j
                smooth.append(lengthscales.setdefault(name, len(lengthscales)))
            if flat:
                linear += [variances.setdefault(pool or term, len(variances))] * len(flat)
                priors[pool or term] = prior
        names = [*variances, *lengthscales]
        return ParameterSharing(np.array(smooth), np.array(linear), list(priors.values()), names)


def joined(parts: Sequence[Tensor]) -> Tensor:
    used = [part for part in parts if part.shape[1]]
    return used[0] if len(used) == 1 else side_by_side(used)


class DefaultKernel(Kernel):
    """`a Matern52(smooth / lengthscale) + b (weights * linear)' (weights * linear)`.

    It takes a stage's columns as they are, with no standardising. `features` maps them to `smooth`
    and `linear`, and `kernels` holds the two terms. For each column of codes in `intercepts`, that
    variance is added wherever two points have the same code.
    """

    def __init__(
        self,
        inputs: FeatureMap,
        lengthscales: Tensor,
        scale: Tensor,
        variances: Tensor,
        intercepts: Mapping[int, float] | None = None,
        mean_variance: float = 1.0,
    ) -> None:
        """`variances` has a value for each linear input."""
        with torch.device(scale.device):
            super().__init__()
            smooth = ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=len(lengthscales))).double()
            linear = LinearKernel().double()
            smooth.base_kernel.lengthscale, smooth.outputscale = lengthscales, scale
            linear.variance = variances.mean()
        self.features, self.kernels = inputs, torch.nn.ModuleList([smooth, linear])
        self.intercepts, self.mean_variance = dict(intercepts or {}), mean_variance
        self.register_buffer("weights", (variances / variances.mean()).sqrt())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **settings: object) -> Tensor:
        smooth = (self.features.smooth(x).to(x1) for x in (x1, x2))
        linear = (self.features.linear(x).to(x1) * self.weights for x in (x1, x2))
        first, second = self.kernels
        total = first(*smooth, diag=diag).to_dense() + second(*linear, diag=diag).to_dense()
        for j, variance in self.intercepts.items():
            total = total + variance * ((x1[:, j] if diag else x1[:, j, None]) == x2[:, j]).to(x1)
        return total

    def tile_inputs(self, points: Array) -> Tensor:
        """Return the smooth features, followed by any columns of codes."""
        raw = to_device(points, self.weights.device)
        return joined([self.features.smooth(raw), raw[:, list(self.intercepts)]])

    @property
    def lengthscales(self) -> dict[int, float]:
        """For each column that the Matern sees, in its own units, at the column's mean."""
        scaling, shown = self.features.scaling, self.features.matern_columns
        step = 1e-3 * scaling.spread
        around = torch.stack([scaling.centre - step, scaling.centre + step])
        below, above = self.features.smooth(around)
        own = cast(ScaleKernel, self.kernels[0]).base_kernel.lengthscale[0] / (above - below).abs()
        lengths = 2 * step[list(shown)] * own[list(shown.values())]
        return dict(zip(shown, lengths.tolist(), strict=True))
