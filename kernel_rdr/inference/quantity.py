"""A smooth function of the chains, with its gradient and interval, and the arithmetic of these."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import stdtr

from kernel_rdr.arrays import Array
from kernel_rdr.design.question import Average, Ratio
from kernel_rdr.errors import InputError
from kernel_rdr.inference.inference import Inference
from kernel_rdr.inference.intervals import (
    FewEventsInterval,
    Fieller,
    Interval,
    LogNormal,
    Mapped,
    Normal,
    Reciprocal,
    ZouDonnerInterval,
    exp,
    log,
)
from kernel_rdr.inference.uncertainty import Uncertainty, critical_value


@dataclass(frozen=True, eq=False)
class Quantity:
    """The numbers behind an `Estimate`.

    Attributes
    ----------
    values : array of shape (3,)
        The doubly robust, plug-in and balancing estimates.
    gradient : array of shape (k,)
        In the chains.
    linear : bool
        Whether it is a weighted sum of outcomes, with the weights that `gradient` combines.
    """

    inference: Inference
    name: str
    values: Array
    gradient: Array
    linear: bool
    interval: Interval

    @classmethod
    def combination(
        cls, inference: Inference, name: str, chains: Array, signs: Array
    ) -> "Quantity":
        """Of `chains`, (3, k), with fixed coefficients, (k,)."""
        values = chains @ signs
        interval = FewEventsInterval(inference, float(values[0]), signs)
        return cls(inference, name, values, signs, True, interval)

    @property
    def estimate(self) -> float:
        return float(self.values[0])

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if isinstance(self.interval, Normal) and self.interval.gradient is self.gradient:
            return self.interval.uncertainty
        return self.inference.uncertainty(self.gradient)

    @property
    def std_error(self) -> float:
        return self.uncertainty.error

    @property
    def interval_error(self) -> float:
        return self.uncertainty.interval_error

    @property
    def p_value(self) -> float:
        return p_value(self.interval, 0.0)

    @property
    def limits(self) -> tuple[float, float] | None:
        """The least and the greatest value that a combination of risks can have."""
        known = isinstance(self.interval, FewEventsInterval) and self.interval.limits
        return known if known and np.isfinite(known).all() else None

    @property
    def risk(self) -> Normal | None:
        """The interval, if this is a risk that runs from 0 to 1."""
        return cast(Normal, self.interval) if self.limits == (0, 1) else None

    def conf_int(self, level: float) -> tuple[float, float]:
        return self.interval.bounds(critical_value(self.interval.freedom, level))

    def named(self, name: str) -> "Quantity":
        return replace(self, name=name)

    def combination_for(self, purpose: str) -> Array:
        """The combination of chains, for a purpose that needs a linear estimand."""
        if not self.linear:
            raise InputError(
                f"{self.name!r} is not a weighted sum of outcomes, so it has no {purpose}. "
                "Ask for those of its parts."
            )
        return self.gradient


def p_value(interval: Interval, null: float) -> float:
    return float(2 * stdtr(interval.freedom, -interval.score(null)))


def risk_ratios(top: Quantity | None, bottom: Quantity | None) -> dict[str, tuple[float, Interval]]:
    """The risk ratio and the odds ratio, each with its interval, if both sides are risks."""
    if top is None or bottom is None or not (top.risk and bottom.risk):
        return {}
    gradients = np.stack([top.gradient, bottom.gradient])
    chains = top.inference.chains
    risks = gradients @ np.select(list(chains.unseen), [0, 1], chains.values.clip(0, 1))
    guarded = (gradients @ chains.guarded).clip(1e-12, 1 - 1e-12)
    found: dict[str, tuple[float, Interval]] = {}
    for kind, power in (("risk ratio", 0), ("odds ratio", 1)):
        with np.errstate(divide="ignore", invalid="ignore"):
            value = float(np.divide(*(risks / (1 - risks) ** power)))
        logs = np.log(guarded / (1 - guarded) ** power)
        slopes = 1 / guarded / (1 - guarded) ** power
        normal = Normal(top.inference, logs[0] - logs[1], slopes * [1, -1] @ gradients)
        interval = LogNormal(normal, value, bool(power))
        found[kind] = value, interval.of_risks(top.risk, bottom.risk)
    return found


def joint_bands(
    quantities: Sequence[Quantity], level: float, seed: int
) -> list[tuple[float, float]]:
    """Intervals that cover all of these at once. Each keeps its own degrees of freedom."""
    gradients, errors = [q.gradient for q in quantities], [q.interval_error for q in quantities]
    each = quantities[0].inference.joint_level(level, np.array(gradients), np.array(errors), seed)
    return [one.conf_int(each) for one in quantities]


def average(formula: Average, known: Mapping[str, Quantity]) -> Quantity:
    """Given the sizes it is a weighted sum of outcomes, so it has weights and a balance."""
    sizes = [known[name] for name in formula.sets]
    members = [[known[name] for name in own] for own in formula.sets.values()]
    means = np.array([np.mean([one.values for one in own], axis=0) for own in members])
    times = [len(own) if formula.by_member else 1 for own in members]
    masses = np.array([n * size.values for n, size in zip(times, sizes, strict=True)])
    shares = masses / (totals := masses.sum(axis=0))
    values, gradient = (shares * means).sum(axis=0), np.zeros_like(sizes[0].gradient)
    for j, (size, own) in enumerate(zip(sizes, members, strict=True)):
        gradient += shares[j, 0] / len(own) * sum(one.gradient for one in own)
        gradient += (means[j, 0] - values[0]) * times[j] / totals[0] * size.gradient
    interval = Normal(sizes[0].inference, float(values[0]), gradient)
    return Quantity(interval.inference, "average", values, gradient, True, interval)


def ratio(formula: Ratio, known: Mapping[str, Quantity]) -> Quantity:
    top, bottom = known[formula.top], known[formula.bottom]
    if abs(bottom.estimate) <= 1e-9 * bottom.std_error:
        raise InputError(f"{bottom.name!r} is zero: {formula.if_zero}")
    sides = (Normal(one.inference, one.estimate, one.gradient) for one in (top, bottom))
    return replace(operate(top, "/", bottom), interval=Fieller(*sides))


def odds(risk: Quantity) -> Quantity:
    rest = operate(1, "-", risk)
    if risk.interval.log() is None or rest.interval.log() is None:
        raise InputError(
            f"{risk.name!r} is not a risk, so it has no odds. Ask for those of each arm of a "
            "0/1 outcome, as in result['treated'].odds() / result['control'].odds()."
        )
    return operate(risk, "/", rest).named(f"odds({risk.name})")


#: Each operator, and its two partial derivatives.
OPERATORS: dict[str, tuple[np.ufunc, Callable[[float, float], tuple[float, float]]]] = {
    "+": (np.add, lambda a, b: (1, 1)),
    "-": (np.subtract, lambda a, b: (1, -1)),
    "*": (np.multiply, lambda a, b: (b, a)),
    "/": (np.divide, lambda a, b: (1 / b, -a / b**2)),
}


def operate(left: Quantity | float, symbol: str, right: Quantity | float) -> Quantity:
    known = next(side for side in (left, right) if isinstance(side, Quantity))
    a, b = (_lifted(side, known) for side in (left, right))
    left_number, right_number = (not isinstance(side, Quantity) for side in (left, right))
    if a.inference is not b.inference:
        raise InputError(
            "These estimates come from different fits, so their covariance is unknown. "
            "Put both estimands in one design, and combine them from its result."
        )
    rounding = 1e-9 * np.abs(b.gradient) @ b.inference.chains.event
    if symbol == "/" and abs(b.estimate) <= rounding:
        instead = "result.ratios()" if b.risk else "a difference"
        raise InputError(f"Cannot divide by {b.name}, which is zero. Use {instead} instead.")
    if symbol in "+-":
        linear = a.linear and b.linear
    else:
        linear = known.linear and (right_number or (symbol == "*" and left_number))
    if symbol == "/" and not right_number and (own := b.interval.log()):
        b = _possible(b, exp(own.centre))
        a = _possible(a, 0.0) if not left_number and a.interval.log() else a
    operator, partials = OPERATORS[symbol]
    by_a, by_b = partials(a.estimate, b.estimate)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = operator(a.values, b.values)
    name = f"{bracketed(a.name)} {symbol} {bracketed(b.name)}"
    gradient = by_a * a.gradient + by_b * b.gradient
    normal, inference = (float(values[0]), gradient), known.inference
    interval: Interval = Normal(inference, *normal)
    if right_number and by_a:  # With a constant, an interval moves as its estimate does.
        interval = a.interval.moved(by_a, by_b * b.estimate if symbol in "+-" else 0)
    elif left_number and symbol != "/" and by_b:
        interval = b.interval.moved(by_b, a.estimate if symbol in "+-" else 0)
    elif symbol == "/" and left_number and a.estimate and not b.interval.log():
        interval = Reciprocal(b.interval).moved(a.estimate, 0)
    elif a.interval.jumps or b.interval.jumps:
        parts = tuple((x.interval, x.estimate, by) for x, by in ((a, by_a), (b, by_b)))
        correlation = inference.correlation(np.stack([by_a * a.gradient, by_b * b.gradient]))
        interval = ZouDonnerInterval(normal[0], parts, correlation)
    elif symbol in "+-":
        if isinstance(a.interval, FewEventsInterval) and isinstance(b.interval, FewEventsInterval):
            interval = FewEventsInterval(inference, *normal)
    elif (top := a.interval.log()) and (bottom := b.interval.log()):
        sign = 1 if symbol == "*" else -1
        logs = top.centre + sign * bottom.centre, top.gradient + sign * bottom.gradient
        interval = LogNormal(Normal(inference, *logs), float(values[0]))
        if symbol == "/" and a.risk and b.risk:
            interval = interval.of_risks(a.risk, b.risk)
    elif symbol == "/" and not b.interval.log():  # The denominator may be zero.
        interval = Fieller(*(Normal(inference, x.estimate, x.gradient) for x in (a, b)))
    return Quantity(known.inference, name, values, gradient, linear, interval)


def _possible(x: Quantity, least: float) -> Quantity:
    """An estimand that cannot be negative, with `least` in place of an estimate that is."""
    return x if x.estimate >= 0 else replace(x, values=np.r_[least, x.values[1:]])


def logarithm(x: Quantity) -> Quantity:
    if x.estimate <= 1e-9 * x.std_error or x.estimate <= 0:
        raise InputError(f"{x.name!r} is not positive, so it has no logarithm. Use a difference.")
    with np.errstate(divide="ignore", invalid="ignore"):
        values, gradient = np.log(x.values), x.gradient / x.estimate
    # A normal interval may reach below zero, where its logarithm would say nothing.
    chains = x.inference.chains
    own = not isinstance(x.interval, Normal) or chains.few_events(x.gradient)
    normal = Normal(x.inference, float(values[0]), gradient)
    interval = Mapped(x.interval, log, exp) if own else normal
    return Quantity(x.inference, f"log({x.name})", values, gradient, False, interval)


def exponential(x: Quantity) -> Quantity:
    if math.isinf(exp(x.estimate)):
        raise InputError(f"exp({x.name}) is too large a number. Rescale the outcome.")
    values = np.array(list(map(exp, x.values)))
    interval = Mapped(x.interval, exp, log, Normal(x.inference, x.estimate, x.gradient))
    return Quantity(x.inference, f"exp({x.name})", values, values[0] * x.gradient, False, interval)


def _lifted(side: Quantity | float, like: Quantity) -> Quantity:
    """A number as an estimate without error."""
    if isinstance(side, Quantity):
        return side
    if not math.isfinite(side):
        raise InputError(f"Cannot combine an estimate with {side}. Use a finite number.")
    values, gradient = np.full(3, float(side)), 0 * like.gradient
    interval = FewEventsInterval(like.inference, float(side), gradient)
    return Quantity(like.inference, f"{side}", values, gradient, side == 0, interval)


def bracketed(name: str) -> str:
    return f"({name})" if " " in name else name
