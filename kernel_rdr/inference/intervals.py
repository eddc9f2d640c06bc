"""Intervals, each built on the scale where its estimate is nearest to normal.

An interval is asked for by z, the number of standard errors that a normal one would reach.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from kernel_rdr.arrays import Array
from kernel_rdr.inference.inference import Inference
from kernel_rdr.inference.uncertainty import Uncertainty

_NORMAL = 120  # From so many degrees of freedom, t is within 1% of the normal.
_FURTHEST = 8.0  # Beyond this many standard errors, exact tails lose their digits.
_SEARCHED = 40.0


class Interval(Protocol):
    @property
    def freedom(self) -> float:
        """The degrees of freedom of the t distribution that z is a quantile of."""

    def bounds(self, z: float) -> tuple[float, float]: ...

    @property
    def jumps(self) -> bool:
        """Whether the estimate may move in steps, which its standard error does not describe."""
        return False

    def score(self, value: float) -> float:
        """The z at which the interval first holds this value."""
        if math.isnan(self.bounds(0)[0]):
            return math.nan
        short, enough = 0.0, _SEARCHED
        while enough - short > 1e-6:
            lower, upper = self.bounds(z := (short + enough) / 2)
            short, enough = (short, z) if lower <= value <= upper else (z, enough)
        return short

    def log(self) -> "Normal | None":
        """The logarithm of an estimand that cannot be negative, and otherwise None."""
        return None

    def moved(self, factor: float, shift: float) -> "Interval":
        """That of `factor * estimand + shift`."""
        log = self.log() if factor > 0 and not shift else None
        forward = partial(_affine, factor, shift)
        backward = partial(_affine, 1 / factor, -shift / factor)
        log = log and replace(log, centre=log.centre + math.log(factor))
        return Mapped(self, forward, backward, log)


@dataclass(frozen=True, eq=False)
class Normal(Interval):
    """`centre` plus or minus z standard errors, by the delta method."""

    inference: Inference
    centre: float
    gradient: Array

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self.inference.uncertainty(self.gradient)

    @property
    def error(self) -> float:
        return self.uncertainty.interval_error

    @property
    def freedom(self) -> float:
        plenty = self.inference.clusters is None and self.uncertainty.freedom >= _NORMAL
        return math.inf if plenty else self.uncertainty.freedom

    def bounds(self, z: float) -> tuple[float, float]:
        return self.centre - z * self.error, self.centre + z * self.error

    def score(self, value: float) -> float:
        error, distance = self.error, abs(self.centre - value)
        return distance / error if error else math.inf if distance else 0.0


class FewEventsInterval(Normal):
    """A constant plus a combination of chains, whose limits and counts of events are known.

    Each side of the normal interval is stretched as the chains' own intervals are on that side. For
    a difference of two independent risks, that is Newcombe's method.
    """

    @property
    def freedom(self) -> float:
        return math.inf if _by_counts(self) else super().freedom

    def bounds(self, z: float) -> tuple[float, float]:
        chains, g = self.inference.chains, self.gradient
        error = self.error
        if math.isnan(error) or not chains.few_events(g):
            return super().bounds(z)
        reaches = chains.reaches(z)
        sides = np.linalg.norm(g * np.where(g > 0, reaches, reaches[::-1]), axis=1)
        if chains.varies[g != 0].any():
            sides *= error / np.linalg.norm(g * np.maximum(chains.errors, chains.least_errors))
        # A risk without any event of its own may be zero, whatever the model lends it.
        sides[np.where(g > 0, chains.unseen, chains.unseen[::-1])[:, g != 0].all(axis=1)] = np.inf
        lower, upper = (self.centre + sides * [-1, 1]).clip(*self.limits).tolist()
        return lower, upper

    def score(self, value: float) -> float:
        if math.isnan(normal := super().score(value)):
            return normal
        if not self.inference.chains.few_events(self.gradient):
            return normal

        def outside(z: float) -> float:
            lower, upper = self.bounds(z)
            return max(lower - value, value - upper)

        if outside(0) <= 0:
            return 0.0
        return max(_FURTHEST, normal) if outside(_FURTHEST) >= 0 else brentq(outside, 0, _FURTHEST)

    def log(self) -> Normal | None:
        chains = self.inference.chains
        centre = self.centre + self.gradient @ (chains.guarded - chains.values)
        if not centre > 0 or self.limits[0] < -1e-12 * centre:
            return None
        return Normal(self.inference, math.log(centre), self.gradient / centre)

    def moved(self, factor: float, shift: float) -> "FewEventsInterval":
        return replace(self, centre=factor * self.centre + shift, gradient=factor * self.gradient)

    @property
    def limits(self) -> tuple[float, float]:
        chains, used = self.inference.chains, self.gradient != 0
        ends = np.sort(self.gradient[used] * np.stack([chains.low, chains.high])[:, used], axis=0)
        constant = self.centre - self.gradient @ chains.values
        return constant + ends[0].sum(), constant + ends[1].sum()


@dataclass(frozen=True, eq=False)
class Mapped(Interval):
    """Another interval through a monotone function."""

    inner: Interval
    forward: Callable[[float], float]
    backward: Callable[[float], float]
    logarithm: Normal | None = None

    @property
    def freedom(self) -> float:
        return self.inner.freedom

    @property
    def jumps(self) -> bool:
        return self.inner.jumps

    def bounds(self, z: float) -> tuple[float, float]:
        lower, upper = sorted(map(self.forward, self.inner.bounds(z)))
        return lower, upper

    def score(self, value: float) -> float:
        return self.inner.score(self.backward(value))

    def log(self) -> Normal | None:
        return self.logarithm


@dataclass(frozen=True, eq=False)
class ZouDonnerInterval(Interval):
    """For a function of two estimates, from how far their own intervals reach on each side.

    This is Zou and Donner's recovery of variance estimates. Each of the `parts` has an interval,
    its estimate, and the function's derivative in it.
    """

    centre: float
    parts: tuple[tuple[Interval, float, float], ...]
    correlation: float

    @property
    def freedom(self) -> float:
        return min(interval.freedom for interval, _, _ in self.parts)

    @property
    def jumps(self) -> bool:
        return True

    def bounds(self, z: float) -> tuple[float, float]:
        with np.errstate(invalid="ignore"):
            a, b = (np.sort(by * np.subtract(one.bounds(z), at)) for one, at, by in self.parts)
            reaches = np.sqrt((a * a + b * b + 2 * self.correlation * a * b).clip(min=0))
        below, above = np.where(np.isinf(a) | np.isinf(b), np.inf, reaches).tolist()
        return self.centre - below, self.centre + above


@dataclass(frozen=True, eq=False)
class LogNormal(Interval):
    """For a product or a ratio of positive means. With a risk of no events, it reaches zero."""

    logarithm: Normal
    estimate: float
    #: Whether the lack of an event opens an end, and whether the lack of anything else does too.
    odds: bool = False

    @property
    def open_ends(self) -> Array:
        g = self.logarithm.gradient
        return np.stack([g > 0, g < 0]) | self.odds

    @property
    def freedom(self) -> float:
        return math.inf if _by_counts(self.logarithm) else self.logarithm.freedom

    def bounds(self, z: float) -> tuple[float, float]:
        lower, upper = map(exp, self.logarithm.bounds(z))
        g, unseen = self.logarithm.gradient, self.logarithm.inference.chains.unseen
        down, up = (np.where(g > 0, unseen, unseen[::-1]) & (g != 0) & self.open_ends).any(axis=1)
        lower, upper = min(lower, self.estimate), max(upper, self.estimate)
        return 0.0 if down else lower, math.inf if up else upper

    def score(self, value: float) -> float:
        lower, upper = self.bounds(0)
        return 0.0 if lower <= value <= upper else self.logarithm.score(log(value))

    def log(self) -> Normal:
        return self.logarithm

    def of_risks(self, top: Normal, bottom: Normal) -> "LogNormal":
        """This interval, or a closer one if either of the two risks has no event."""
        own = self.logarithm
        if not own.inference.chains.unseen[0, own.gradient != 0].any():
            return self
        return EmptyRatio(own, self.estimate, self.odds, (top, bottom))


@dataclass(frozen=True, eq=False)
class EmptyRatio(LogNormal):
    """A ratio of risks or odds, from the risks' own intervals (Donner and Zou's formula).

    Half an event on the log scale would leave it far less sure than the difference is.
    """

    sides: tuple[Normal, ...] = ()

    def bounds(self, z: float) -> tuple[float, float]:
        risks = np.array([[one.centre, *one.bounds(z)] for one in self.sides]).clip(0, 1 - 1e-12)
        top, bottom = (risks / (1 - risks) ** self.odds).tolist()

        def upper(a: list[float], b: list[float]) -> float:
            above, below, both = a[2] * (2 * a[0] - a[2]), b[1] * (2 * b[0] - b[1]), a[0] * b[0]
            root = max(both**2 - above * below, 0) ** 0.5
            return (both + root) / below if below > 0 else math.inf

        lower = 1 / (upper(bottom, top) or math.inf)
        lower, most = np.fmin(lower, self.estimate), np.fmax(upper(top, bottom), self.estimate)
        return float(lower), float(most)

    def score(self, value: float) -> float:
        return Interval.score(self, value)


@dataclass(frozen=True, eq=False)
class Fieller(Interval):
    """The ratios r for which `top - r * bottom` is within z standard errors of zero.

    For an instrument, this is Anderson and Rubin's set. Unless `bottom` is itself over z standard
    errors from zero, the set reaches infinity on both sides, and the whole line is reported.
    """

    top: Normal
    bottom: Normal

    @cached_property
    def _at_estimate(self) -> Normal:
        return self._less(self.top.centre / self.bottom.centre)

    @property
    def freedom(self) -> float:
        return self._at_estimate.freedom

    @property
    def strength(self) -> float:
        return self.bottom.score(0.0)

    def bounds(self, z: float) -> tuple[float, float]:
        if not self.strength > z:
            return (math.nan, math.nan) if math.isnan(self.strength) else (-math.inf, math.inf)
        # Measured from the estimate, the quadratic keeps its digits.
        ratio, own, bottom = self.top.centre / self.bottom.centre, self._at_estimate, self.bottom
        shared = own.inference.factor(np.stack([own.gradient, bottom.gradient])).prod(axis=1).sum()
        a, b = bottom.centre**2 - (z * bottom.error) ** 2, z * z * shared
        reach = math.sqrt(b * b + a * (z * own.error) ** 2)
        return float(ratio - (b + reach) / a), float(ratio - (b - reach) / a)

    def score(self, value: float) -> float:
        return self._less(value).score(0.0)

    def _less(self, ratio: float) -> Normal:
        top, bottom = self.top, self.bottom
        centre = top.centre - ratio * bottom.centre
        return Normal(top.inference, centre, top.gradient - ratio * bottom.gradient)


@dataclass(frozen=True, eq=False)
class Reciprocal(Interval):
    """Of `1 / estimand`. It is the whole line for as long as the `inner` interval holds zero."""

    inner: Interval

    @property
    def freedom(self) -> float:
        return self.inner.freedom

    def bounds(self, z: float) -> tuple[float, float]:
        lower, upper = self.inner.bounds(z)
        return (-math.inf, math.inf) if lower <= 0 <= upper else (1 / upper, 1 / lower)

    def score(self, value: float) -> float:
        return min(self.inner.score(0.0), self.inner.score(1 / value) if value else math.inf)


def _by_counts(normal: Normal) -> bool:
    """An interval for few events already allows for few rows, though not for few clusters."""
    return normal.inference.clusters is None and normal.inference.chains.few_events(normal.gradient)


def exp(x: float) -> float:
    return math.inf if x > 709 else math.exp(x)


def log(x: float) -> float:
    return -math.inf if x <= 0 else math.log(x)


def _affine(factor: float, shift: float, x: float) -> float:
    return factor * x + shift
