"""The terms of the default kernel. Each gives its features, its prior and its description."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from kernel_rdr.arrays import changed
from kernel_rdr.kernels.scaling import TrimmedScaling

COSINES = 10
HARMONICS = 3
CAP = 3.0
_NAMED = 4  # So many of a direction's columns are named.


@dataclass(frozen=True, eq=False)
class TermInputs:
    """Some points, (n, d), in the columns' own units."""

    raw: Tensor
    scaling: TrimmedScaling
    _smooth: dict["Term", Tensor] = field(default_factory=dict, repr=False)

    @cached_property
    def standard(self) -> Tensor:
        """Standardised, with zero in place of a far value."""
        # Terms read single columns, but so many columns are mostly one category's indicators.
        return self.scaling(self.columns.T if self.raw.shape[1] < 100 else self.raw)

    @cached_property
    def columns(self) -> Tensor:
        """The transpose of `raw`, from which one column is quick to read."""
        return self.raw.T.contiguous()

    def smooth(self, term: "Term") -> Tensor:
        """`term.smooth`, computed once for all the terms that build on it. Do not write to it."""
        if term not in self._smooth:
            self._smooth[term] = term.smooth(self)
        return self._smooth[term]


class Prior(NamedTuple):
    """How a term's parameters are tied, and what is believed of them beforehand.

    Terms that name the same `pool` divide one variance among all their linear features. The default
    is a variance of the term's own. Its logarithm has the mean and standard deviation
    `log_variance`. Each smooth feature has a lengthscale, unless `one_lengthscale`.
    """

    pool: Hashable | None = None
    log_variance: tuple[float, float] = (-2.0, 3.0)
    one_lengthscale: bool = False


class Term:
    """Features of a stage's columns, which should be of about unit size.

    `smooth` features enter the Matern, where they interact with all others. `linear` features enter
    the linear kernel, where each has a coefficient. By default they are the same.
    """

    prior: ClassVar[Prior] = Prior()

    def smooth(self, block: TermInputs) -> Tensor:
        """Of shape (n, s). The default is none."""
        return block.raw[:, :0]

    def linear(self, block: TermInputs) -> Tensor:
        """Of shape (n, p)."""
        return block.smooth(self)

    def described(self, labels: Sequence[str]) -> str | None:
        """For the printed result, in the columns' own names and units, if it is worth a mention."""
        return None

    @property
    def matern_columns(self) -> Sequence[int]:
        """The column behind each smooth feature, if each is one column on some scale."""
        return ()

    def to(self, device: torch.device) -> Self:
        held = {name: one for name, one in vars(self).items() if isinstance(one, Tensor | Term)}
        return changed(self, **{name: one.to(device) for name, one in held.items()})


@dataclass(frozen=True, eq=False)
class Plain(Term):
    """Standardised `columns`. The Matern sees those that are `in_matern`."""

    columns: Sequence[int]
    in_matern: Sequence[int]
    prior = Prior("columns")

    def smooth(self, block: TermInputs) -> Tensor:
        return _chosen(block.standard, self.in_matern)

    def linear(self, block: TermInputs) -> Tensor:
        return _chosen(block.standard, self.columns)

    @property
    def matern_columns(self) -> Sequence[int]:
        return self.in_matern


class Category(Plain):
    """The indicators of one column's levels."""

    prior = Prior(one_lengthscale=True)


@dataclass(frozen=True, eq=False)
class Warp(Term):
    """A rising map of a standardised column: linear between `knots`, and beyond them."""

    column: int
    knots: Tensor
    values: Tensor
    skewed: bool
    prior = Prior("warps")

    def smooth(self, block: TermInputs) -> Tensor:
        x, (intercepts, slopes) = block.standard[:, self.column], self._pieces
        piece = torch.searchsorted(self.knots[1:-1], x.contiguous())
        return torch.addcmul(intercepts.take(piece), slopes.take(piece), x)[:, None]

    @property
    def _pieces(self) -> tuple[Tensor, Tensor]:
        slopes = self.values.diff() / self.knots.diff()
        return self.values[:-1] - slopes * self.knots[:-1], slopes

    def described(self, labels: Sequence[str]) -> str | None:
        return f"{labels[self.column]} on a log scale" if self.skewed else None

    @property
    def matern_columns(self) -> Sequence[int]:
        return [self.column]


@dataclass(frozen=True, eq=False)
class Curve(Term):
    """Cosines of another term's one smooth feature, from `low` to `high`, and constant beyond.

    They give that feature a smooth effect of its own. A Matern in many inputs would need far more
    rows to learn a sum of such effects.
    """

    along: Term
    low: float
    high: float

    def linear(self, block: TermInputs) -> Tensor:
        return cosines(block.smooth(self.along), self.low, self.high)


@dataclass(frozen=True, eq=False)
class Direction(Term):
    """A weighted sum of some standardised or warped columns, with mean 0 and variance 1.

    The Matern sees the sum, and the linear kernel a curve along it from `low` to `high`. `spreads`
    has each column's standard deviation in its own units, or None if it is warped.
    """

    columns: Sequence[int]
    warps: Sequence[Warp]
    weights: Tensor
    centre: float
    spreads: Sequence[float | None]
    low: float
    high: float

    def smooth(self, block: TermInputs) -> Tensor:
        values = block.standard.T[list(self.columns)]
        for warp in self.warps:
            values[self.columns.index(warp.column)] = block.smooth(warp)[:, 0]
        return (self.weights @ values - self.centre)[:, None]

    def linear(self, block: TermInputs) -> Tensor:
        return cosines(self.smooth(block), self.low, self.high, 16)

    def described(self, labels: Sequence[str]) -> str:
        """With the weights that matter most first, relative to the first."""
        weights, order = self.weights.tolist(), self.weights.abs().argsort(descending=True).tolist()
        own = [weights[j] / (self.spreads[j] or 1) for j in order]
        scales = ["" if self.spreads[j] else "rescaled " for j in order]
        names = [scale + labels[self.columns[j]] for scale, j in zip(scales, order, strict=True)]
        named = _NAMED + (len(order) == _NAMED + 1)
        rest = f" and {len(order) - named} more columns" if len(order) > named else ""
        return f"a curve along {_sum(names[:named], [x / own[0] for x in own[:named]])}{rest}"

    def to(self, device: torch.device) -> Self:
        return changed(super().to(device), warps=[warp.to(device) for warp in self.warps])


class Cut(NamedTuple):
    """That a column lies `above` a threshold in its own units, or else at or below it.

    `level` marks a 0/1 column, which reads better without a threshold.
    """

    column: int
    threshold: float
    above: bool = True
    level: bool = False

    def described(self, labels: Sequence[str]) -> str:
        label = labels[self.column]
        if not self.level:
            return f"{label} {'>' if self.above else '<='} {self.threshold:z.12g}"
        return label if self.above else f"not {label}"


@dataclass(frozen=True, eq=False)
class Rule(Term):
    """A product of a few factors: `cuts`, and columns that are standardised or warped.

    With cuts alone it is a step. Each of `slopes` is a term with one smooth feature. If the rule is
    `in_matern`, it can interact with all the other columns.
    """

    cuts: tuple[Cut, ...]
    slopes: tuple[Term, ...] = ()
    in_matern: bool = False
    prior = Prior("steps")

    def product(self, block: TermInputs) -> Tensor:
        """Of shape (n,). A slope is capped, so that a far row cannot make a product explode."""
        factors = [block.smooth(one)[:, 0].clamp(-CAP, CAP).div_(2) for one in self.slopes]
        for column, threshold, above, _ in self.cuts:
            compare = torch.gt if above else torch.le
            own = block.columns[column]
            factors.append(compare(own, threshold, out=torch.empty_like(own)))
        return reduce(Tensor.mul_, factors) if factors else torch.ones_like(block.columns[0])

    def smooth(self, block: TermInputs) -> Tensor:
        return self.linear(block) if self.in_matern else block.raw[:, :0]

    def linear(self, block: TermInputs) -> Tensor:
        return self.product(block).mul_(2).sub_(1)[:, None]

    def described(self, labels: Sequence[str]) -> str:
        where = " and ".join(cut.described(labels) for cut in self.cuts)
        if not self.slopes:
            return f"a step {'at' if len(self.cuts) == 1 else 'where'} {where}"
        product = " * ".join(labels[slope.matern_columns[0]] for slope in self.slopes)
        return f"a slope in {product}" + (f" where {where}" if where else "")

    def to(self, device: torch.device) -> Self:
        return changed(self, slopes=tuple(slope.to(device) for slope in self.slopes))


@dataclass(frozen=True, eq=False)
class FarValues(Term):
    """Whether a column lies beyond each of some `limits`, which sets its far values apart."""

    column: int
    limits: Sequence[float]
    prior = Prior("steps")

    def smooth(self, block: TermInputs) -> Tensor:
        beyond = block.raw[:, self.column, None] > block.raw.new_tensor(self.limits)
        return 2 * beyond.double() - 1

    def described(self, labels: Sequence[str]) -> str:
        return f"the far values of {labels[self.column]} set apart"


@dataclass(frozen=True, eq=False)
class DirectionStep(Term):
    """`1[u > threshold]`, or with a positive `width` the logistic `(u - threshold) / width`.

    `u` is the weighted sum of some columns, in their own units. The first weight is 1.
    """

    columns: tuple[int, ...]
    weights: tuple[float, ...]
    threshold: float
    width: float = 0.0
    prior = Prior("steps")

    def position(self, block: TermInputs) -> Tensor:
        """Return `u`."""
        if len(self.columns) == 1:
            return block.raw[:, self.columns[0]]
        columns, scaling = list(self.columns), block.scaling
        usual = scaling.centre[columns] + block.standard[:, columns] * scaling.spread[columns]
        return usual @ usual.new_tensor(self.weights)

    def rise(self, block: TermInputs) -> Tensor:
        """From 0 to 1, of shape (n,)."""
        beyond = self.position(block) - self.threshold
        return torch.sigmoid(beyond / self.width) if self.width else (beyond > 0).double()

    def smooth(self, block: TermInputs) -> Tensor:
        return 2 * self.rise(block)[:, None] - 1  # This has the spread of a standardised column.

    def described(self, labels: Sequence[str]) -> str:
        where = _sum([labels[j] for j in self.columns], self.weights)
        # A gradual step's threshold is rounded to about a tenth of its width.
        digits = -math.floor(math.log10(self.width)) + 1 if self.width else 20
        return f"a step at {where} > {round(self.threshold, digits):z.12g}"


@dataclass(frozen=True, eq=False)
class Count(Term):
    """How many of some criteria are met. The linear kernel has a step at each number."""

    cuts: tuple[Cut, ...]

    prior = Prior(log_variance=(-1.0, 3.0))

    def smooth(self, block: TermInputs) -> Tensor:
        met = reduce(Tensor.add_, (Rule((cut,)).product(block) for cut in self.cuts))
        return (2 * met[:, None] - len(self.cuts)) / len(self.cuts) ** 0.5

    def linear(self, block: TermInputs) -> Tensor:
        m = len(self.cuts)
        halfway = (2 * torch.arange(m, device=block.raw.device) + 1 - m) / m**0.5
        return (block.smooth(self) > halfway).double() - 0.5

    def described(self, labels: Sequence[str]) -> str:
        return f"a count of the criteria {', '.join(cut.described(labels) for cut in self.cuts)}"


@dataclass(frozen=True, eq=False)
class Wave(Term):
    """A few harmonics of one `period`, along another term's one smooth feature.

    The first harmonic may drift, which makes up for a slight error in the period. `spread` is the
    unit of that feature in its column's own, or None if it is a direction.
    """

    along: Term
    period: float
    spread: float | None

    def linear(self, block: TermInputs) -> Tensor:
        x = block.smooth(self.along)
        orders = torch.arange(1, HARMONICS + 1, dtype=x.dtype, device=x.device)
        angles = x * (2 * math.pi / self.period) * orders
        waves = torch.stack([angles.cos(), angles.sin()], dim=2) / orders[:, None]
        return torch.cat([waves.flatten(1), waves[:, 0] * x.clamp(-CAP, CAP) / 5], dim=1)

    def described(self, labels: Sequence[str]) -> str:
        if self.spread is None:
            return str(self.along.described(labels)).replace("a curve", "a wave")
        name = labels[self.along.matern_columns[0]]
        return f"a season in {name} of period {self.period * self.spread:.4g}"


def cosines(x: Tensor, low: float, high: float, number: int = COSINES) -> Tensor:
    """From (n, 1) to (n, number). Those of higher frequency have smaller amplitude."""
    orders = torch.arange(1, number + 1, dtype=x.dtype, device=x.device)[:, None]
    angle = (x - low) * (math.pi / (high - low))
    return (orders * angle.clamp_(0, math.pi).T).cos_().mul_(orders**-1.5).T


def _sum(names: Sequence[str], weights: Sequence[float]) -> str:
    """The first weight is 1."""
    pairs = zip(names[1:], weights[1:], strict=True)
    return names[0] + "".join(f" {'-' if w < 0 else '+'} {abs(w):.3g} * {n}" for n, w in pairs)


def _chosen(values: Tensor, columns: Sequence[int]) -> Tensor:
    """These columns, which are in order, without a copy if they lie side by side."""
    together = len(columns) and columns[-1] - columns[0] == len(columns) - 1
    return values[:, columns[0] : columns[-1] + 1] if together else values.T[list(columns)].T
