"""One estimand's three estimates, with inference and arithmetic."""

import math
from collections.abc import Callable
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.results import prediction
from kernel_rdr.results.intervals import (
    Affine,
    Fieller,
    Interval,
    LogNormal,
    Mapped,
    Normal,
    exp,
    log,
)
from kernel_rdr.results.matrices import Matrices, kernel_matrices
from kernel_rdr.results.record import Record
from kernel_rdr.results.sensitivity import Sensitivity


class Estimate:
    """`result[name]`. Estimates of one result combine by `+ - * /`, `np.log` and `np.exp`.

    Standard errors follow by the delta method. A ratio of risks, or of positive means, has its
    interval on the log scale.
    """

    def __init__(
        self,
        record: Record,
        name: str,
        values: Array,
        gradient: Array,
        linear: bool = True,
        interval: Interval | None = None,
    ) -> None:
        self.name = name
        self._record, self._values, self._gradient, self._linear = record, values, gradient, linear
        kind = Affine if linear else Normal
        self._interval = interval or kind(record.inference, self.estimate, gradient)

    @property
    def estimate(self) -> float:
        """The doubly robust estimate: the plug-in, plus the weighted residuals of every stage."""
        return float(self._values[0])

    @property
    def plug_in(self) -> float:
        """The population mean of the first stage's prediction."""
        return float(self._values[1])

    @property
    def balancing(self) -> float:
        """The outcomes, summed with the last stage's weights."""
        return float(self._values[2])

    @property
    def std_error(self) -> float:
        """Of `estimate`. NaN if a row with leverage 1 carries weight."""
        return self._record.inference.std_error(self._gradient)

    @property
    def p_value(self) -> float:
        """Two-sided, for the hypothesis that the estimand is zero."""
        degrees = self._record.inference.degrees_of_freedom
        return float(2 * stdtr(degrees, -self._interval.score(0.0)))

    @property
    def influence(self) -> pd.Series:
        """Each row's share of the error, on the input frame's index; zero for an unused row.

        Its squares, after adding within clusters, sum to `std_error ** 2`, unless a risk has no
        events. With two samples the index gains a first level that names the sample.
        """
        return self._record.inference.influence(self._gradient)

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """A normal interval around `estimate`; with clusters, a t interval.

        It is not symmetric for a risk with few events, for a ratio, or for a function of these.
        """
        return self._interval.bounds(self._record.inference.quantile(level))

    def odds(self) -> "Estimate":
        """`risk / (1 - risk)`. An odds ratio is `treated.odds() / control.odds()`."""
        if self._interval.log() is None or (1 - self)._interval.log() is None:
            raise InputError(
                f"{self.name!r} is not a risk, so it has no odds. Ask for those of each arm of a "
                "0/1 outcome, as in result['treated'].odds() / result['control'].odds()."
            )
        return (self / (1 - self))._renamed(f"odds({self.name})")

    def weights(self, stage: int = -1, augmented: bool = False) -> pd.Series:
        """A stage's weights, on the index of its input frame; zero for an unused row.

        At the last stage, `weights() @ y` is `balancing`, and `weights(augmented=True) @ y` is
        `estimate`. The augmented weights take another factorisation of each stage.
        """
        return self._record.row_weights(self._stage(stage), self._combination("weights"), augmented)

    def conditional(self, data: Any) -> pd.Series:
        """`m_1(f_1)` at new rows: this estimand for units with these baseline covariates.

        For `effect` it is the conditional average treatment effect. It is a plug-in value,
        without an interval. `data` is a frame with the first stage's covariates.
        """
        return prediction.conditional(self._record, self._combination("conditional value"), data)

    def regression(self, data: Any, stage: int = -1) -> pd.Series:
        """`f_t` at new rows, with the treatments that they hold.

        `data` is a frame with the stage's columns, or an array of its encoded inputs. Under
        cross-fitting, this and the other functions of new rows come from the fit to all rows.
        """
        combination = self._combination("regression")
        return prediction.regression(self._record, combination, self._stage(stage), data)

    def representer(self, data: Any, stage: int = -1) -> pd.Series:
        """The Riesz representer `alpha_t` at new rows. `data` is as for `regression`.

        At one of the stage's own rows, it is that row's weight over its share of the sample.
        """
        combination = self._combination("representer")
        return prediction.representer(self._record, combination, self._stage(stage), data)

    def matrices(self) -> Matrices:
        """The paper's `K_p`, `K_M` and `K_q`. They are dense, and built anew on each call."""
        return kernel_matrices(self._record, self._combination("matrices"), self.name)

    def sensitivity(self, level: float = 0.95) -> Sensitivity:
        """How strong an unmeasured confounder would have to be to change this estimate.

        The estimand has to be linear, as a mean or a difference of means is. `level` is that of
        the confidence limits.
        """
        combination, interval = self._combination("bound on its bias"), self.conf_int(level)
        return Sensitivity(self._record, combination, self.name, self.estimate, interval, level)

    def _over_weak(self, bottom: "Estimate") -> "Estimate":
        """`self / bottom`, with an interval that holds however near zero `bottom` may be."""
        if abs(bottom.estimate) <= 1e-9 * bottom.std_error:
            raise InputError(
                f"{bottom.name!r} is zero: the instrument does not move the treatment, so the "
                "effect has no estimate. Check the two columns."
            )
        ratio, inference = self / bottom, self._record.inference
        ratio._interval = Fieller(
            *(Normal(inference, e.estimate, e._gradient) for e in (self, bottom))
        )
        return ratio

    def _renamed(self, name: str) -> "Estimate":
        other = copy(self)
        other.name = name
        return other

    def _stage(self, stage: int) -> int:
        depth = len(self._record.fits)
        if not isinstance(stage, int | np.integer) or not -depth <= stage < depth:
            raise InputError(f"stage={stage!r} does not exist. Pass 0 to {depth - 1}, or -1.")
        return int(stage) % depth

    def _combination(self, wanted: str) -> Array:
        if not self._linear:
            raise InputError(
                f"{self.name!r} is not a weighted sum of outcomes, so it has no {wanted}. "
                "Ask for those of its parts."
            )
        return self._gradient

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return (
            f"{self.name}: {self.estimate:.4g} (standard error {self.std_error:.3g}, "
            f"95% interval {low:.4g} to {high:.4g})"
        )

    def __float__(self) -> float:
        return self.estimate

    def __neg__(self) -> "Estimate":
        return (-1 * self)._renamed(f"-{_grouped(self.name)}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in (np.log, np.exp):
            return _logarithm(self) if ufunc is np.log else _exponential(self)
        symbols = {operator: symbol for symbol, (operator, _) in _OPERATORS.items()}
        return (
            _operate(inputs[0], symbols[ufunc], inputs[1]) if ufunc in symbols else NotImplemented
        )

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return _operate(self, "+", other)

    def __radd__(self, other: float) -> "Estimate":
        return _operate(other, "+", self)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return _operate(self, "-", other)

    def __rsub__(self, other: float) -> "Estimate":
        return _operate(other, "-", self)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return _operate(self, "*", other)

    def __rmul__(self, other: float) -> "Estimate":
        return _operate(other, "*", self)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return _operate(self, "/", other)

    def __rtruediv__(self, other: float) -> "Estimate":
        return _operate(other, "/", self)


#: Each operator, and its two partial derivatives.
_OPERATORS: dict[str, tuple[np.ufunc, Callable[[float, float], tuple[float, float]]]] = {
    "+": (np.add, lambda a, b: (1, 1)),
    "-": (np.subtract, lambda a, b: (1, -1)),
    "*": (np.multiply, lambda a, b: (b, a)),
    "/": (np.divide, lambda a, b: (1 / b, -a / b**2)),
}


def _operate(left: Estimate | float, symbol: str, right: Estimate | float) -> Estimate:
    if not isinstance(left, Estimate | Real) or not isinstance(right, Estimate | Real):
        return NotImplemented
    known = next(side for side in (left, right) if isinstance(side, Estimate))
    a, b = (_lifted(side, known) for side in (left, right))
    if a._record is not b._record:
        raise InputError(
            "These estimates come from different fits, so their covariance is unknown. "
            "Put both estimands in one design, and combine them from its result."
        )
    rounding = 1e-9 * np.abs(b._gradient) @ b._record.inference.means.event
    if symbol == "/" and abs(b.estimate) <= rounding:
        raise InputError(f"Cannot divide by {b.name}, which is zero. Use a difference instead.")
    if symbol in "+-":
        linear = a._linear and b._linear
    else:
        linear = known._linear and (b is not right or (symbol == "*" and a is not left))
    operator, partials = _OPERATORS[symbol]
    by_a, by_b = partials(a.estimate, b.estimate)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = operator(a._values, b._values)
    name = f"{_grouped(a.name)} {symbol} {_grouped(b.name)}"
    gradient = by_a * a._gradient + by_b * b._gradient
    normal, inference = (float(values[0]), gradient), known._record.inference
    interval: Interval = Normal(inference, *normal)
    if b is not right and by_a:  # With a constant, an interval moves as its estimate does.
        interval = a._interval.moved(by_a, by_b * b.estimate if symbol in "+-" else 0)
    elif a is not left and symbol != "/" and by_b:
        interval = b._interval.moved(by_b, a.estimate if symbol in "+-" else 0)
    elif symbol in "+-":
        if isinstance(a._interval, Affine) and isinstance(b._interval, Affine):
            interval = Affine(inference, *normal)
    elif (top := a._interval.log()) and (bottom := b._interval.log()):
        sign = 1 if symbol == "*" else -1
        logs = top.centre + sign * bottom.centre, top.gradient + sign * bottom.gradient
        interval = LogNormal(Normal(inference, *logs), float(values[0]))
    return Estimate(known._record, name, values, gradient, linear, interval)


def _logarithm(x: Estimate) -> Estimate:
    if x.estimate <= 1e-9 * x.std_error or x.estimate <= 0:
        raise InputError(f"{x.name!r} is not positive, so it has no logarithm. Use a difference.")
    with np.errstate(divide="ignore", invalid="ignore"):
        values, gradient = np.log(x._values), x._gradient / x.estimate
    # A normal interval may reach below zero, where its logarithm would say nothing.
    means = x._record.inference.means
    own = not isinstance(x._interval, Normal) or means.few_events(x._gradient)
    interval = Mapped(x._interval, log, exp) if own else None
    return Estimate(x._record, f"log({x.name})", values, gradient, False, interval)


def _exponential(x: Estimate) -> Estimate:
    if math.isinf(exp(x.estimate)):
        raise InputError(f"exp({x.name}) is too large a number. Rescale the outcome.")
    values = np.array(list(map(exp, x._values)))
    interval = Mapped(x._interval, exp, log, Normal(x._record.inference, x.estimate, x._gradient))
    return Estimate(x._record, f"exp({x.name})", values, values[0] * x._gradient, False, interval)


def _lifted(side: Estimate | float, like: Estimate) -> Estimate:
    """A number as an estimate without error."""
    if isinstance(side, Estimate):
        return side
    if not math.isfinite(side):
        raise InputError(f"Cannot combine an estimate with {side}. Use a finite number.")
    values, gradient = np.full(3, float(side)), 0 * like._gradient
    interval = Affine(like._record.inference, float(side), gradient)
    return Estimate(like._record, f"{side}", values, gradient, side == 0, interval)


def _grouped(name: str) -> str:
    return f"({name})" if " " in name else name
