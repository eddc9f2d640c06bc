"""One estimand's three estimates, with inference and arithmetic."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.doubts import warn
from kernel_rdr.errors import InputError, figure
from kernel_rdr.functional import Matrices
from kernel_rdr.inference.quantity import (
    OPERATORS,
    Quantity,
    bracketed,
    exponential,
    logarithm,
    odds,
    operate,
)
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.results import prediction
from kernel_rdr.results.conditional import conditional_intervals, conditional_plot
from kernel_rdr.results.matrices import kernel_matrices
from kernel_rdr.results.sensitivity import Sensitivity
from kernel_rdr.tables.frames import Name


class Estimate:
    """`result[name]`. Estimates of one result combine by `+ - * /`, `np.log` and `np.exp`.

    Standard errors follow by the delta method. A ratio of risks, or of positive means, has its
    interval on the log scale. Any other ratio has Fieller's, which is unbounded if the
    denominator may be zero.
    """

    def __init__(self, record: FitRecord, quantity: Quantity) -> None:
        self.name, self._record, self._quantity = quantity.name, record, quantity

    @property
    def estimate(self) -> float:
        """The doubly robust estimate: the plug-in, plus the weighted residuals of every stage."""
        return float(self._quantity.values[0])

    @property
    def plug_in(self) -> float:
        """The population mean of the first stage's prediction."""
        return float(self._quantity.values[1])

    @property
    def balancing(self) -> float:
        """The outcomes, summed with the last stage's weights."""
        return float(self._quantity.values[2])

    @property
    def std_error(self) -> float:
        """Of `estimate`. NaN, with a warning, if the noise of some weighted row is unknown."""
        return self._quantity.std_error

    @property
    def p_value(self) -> float:
        """Two-sided, for the hypothesis that the estimand is zero."""
        return self._quantity.p_value

    @property
    def influence(self) -> pd.Series:
        """Each row's share of the error, on the input frame's index; zero for an unused row.

        Its squares, after adding within clusters, sum to `std_error ** 2`, unless a risk has no
        events or a variance is borrowed. With two samples the index gains a first level that names
        the sample.
        """
        return self._record.inference.influence(self._quantity.gradient)

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """A t interval around `estimate`, with fewer degrees of freedom if few units carry it.

        It is not symmetric for a risk with few events, for a ratio, or for a function of these.
        """
        return self._quantity.conf_int(level)

    def odds(self) -> "Estimate":
        """`risk / (1 - risk)`. An odds ratio is `treated.odds() / control.odds()`."""
        return Estimate(self._record, odds(self._quantity))

    def weights(self, stage: int = -1, augmented: bool = False) -> pd.Series:
        """A stage's weights, on the index of its input frame; zero for an unused row.

        At the last stage, `weights() @ y` is `balancing`, and `weights(augmented=True) @ y` is
        `estimate`. The augmented weights take another factorisation of each stage.
        """
        combination = self._quantity.combination_for("weights")
        return self._record.row_weights(self._stage(stage), combination, augmented)

    def conditional(self, data: Any) -> pd.Series:
        """`m_1(f_1)` at new rows: this estimand for units with these baseline covariates.

        For `effect` it is the conditional average treatment effect. It is a plug-in value, and each
        risk is kept from 0 to 1, and from falling over time.
        `data` is a frame with the first stage's covariates.
        """
        combination = self._quantity.combination_for("conditional value")
        found = prediction.conditional(self._record, combination, data)
        warn(prediction.flat(self._record, combination))
        return found

    def conditional_int(self, data: Any, level: float = 0.95) -> pd.DataFrame:
        """`conditional` as `estimate`, with each row's `std_error`, `lower` and `upper`.

        Under a kernel, the interval is from the posterior, so it allows for the smoothing. It
        covers that share of the rows on average, and not each row that often. Under `Linear` it is
        the robust interval, which holds if the formula is right.
        """
        found = conditional_intervals(self._record, self._quantity, data, level)
        warn(prediction.flat(self._record, self._quantity.gradient))
        return found

    def plot_conditional(self, column: Name, ax: Any = None, *, level: float = 0.95) -> Any:
        """The conditional effect along one covariate, with its band. Returns the axis.

        The other covariates are held at their medians, or at their commonest levels.
        """
        ax = conditional_plot(self._record, self._quantity, column, level, ax)
        warn(prediction.flat(self._record, self._quantity.gradient, column))
        return ax

    def regression(self, data: Any, stage: int = -1) -> pd.Series:
        """`f_t` at new rows, with the treatments that they hold.

        `data` is a frame with the stage's columns, or an array of its encoded inputs. Under
        cross-fitting, this and the other functions of new rows come from the fit to all rows.
        """
        combination = self._quantity.combination_for("regression")
        return prediction.regression(self._record, combination, self._stage(stage), data)

    def representer(self, data: Any, stage: int = -1) -> pd.Series:
        """The Riesz representer `alpha_t` at new rows. `data` is as for `regression`.

        At one of the stage's own rows, it is that row's weight over its share of the sample. It
        estimates an inverse propensity, but can be negative. For chances, use `propensity`.
        """
        combination = self._quantity.combination_for("representer")
        return prediction.representer(self._record, combination, self._stage(stage), data)

    def matrices(self) -> Matrices:
        """The paper's `K_p`, `K_M` and `K_q`, as dense float64 tensors on the fit's device.

        They are on standardised inputs if the model standardises, and leave out its trend. The
        kernel of a `Linear` fit is the inner product of its dictionary.
        """
        return kernel_matrices(self._record, self._quantity.combination_for("matrices"), self.name)

    def sensitivity(self, level: float = 0.95) -> Sensitivity:
        """How strong an unmeasured confounder would have to be to change this estimate.

        The estimand has to be linear, as a mean or a difference of means is. `level` is that of
        the confidence limits.
        """
        return Sensitivity(self._record, self._quantity, level)

    def _stage(self, stage: int) -> int:
        depth = len(self._record.fits)
        if not isinstance(stage, int | np.integer) or not -depth <= stage < depth:
            raise InputError(f"stage={stage!r} does not exist. Pass 0 to {depth - 1}, or -1.")
        return int(stage) % depth

    def __repr__(self) -> str:
        low, high = self.conf_int()
        error = f"standard error {figure(self.std_error, 3)}, "
        error += f"95% interval {figure(low)} to {figure(high)}"
        return f"{self.name}: {figure(self.estimate)} ({error})"

    def __float__(self) -> float:
        return self.estimate

    def __neg__(self) -> "Estimate":
        negative = operate(-1, "*", self._quantity)
        return Estimate(self._record, negative.named(f"-{bracketed(self.name)}"))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in (np.log, np.exp):
            function = logarithm if ufunc is np.log else exponential
            return Estimate(self._record, function(self._quantity))
        symbols = {operator: symbol for symbol, (operator, _) in OPERATORS.items()}
        if ufunc not in symbols:
            return NotImplemented
        return self._operate(inputs[0], symbols[ufunc], inputs[1])

    def _operate(self, left: Any, symbol: str, right: Any) -> "Estimate":
        """One of the two sides is `self`."""
        if not isinstance(left, Estimate | Real) or not isinstance(right, Estimate | Real):
            return NotImplemented
        a, b = (quantity_of(x) if isinstance(x, Estimate) else x for x in (left, right))
        return Estimate(self._record, operate(a, symbol, b))  # type: ignore[arg-type]

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return self._operate(self, "+", other)

    def __radd__(self, other: float) -> "Estimate":
        return self._operate(other, "+", self)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self._operate(self, "-", other)

    def __rsub__(self, other: float) -> "Estimate":
        return self._operate(other, "-", self)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return self._operate(self, "*", other)

    def __rmul__(self, other: float) -> "Estimate":
        return self._operate(other, "*", self)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self._operate(self, "/", other)

    def __rtruediv__(self, other: float) -> "Estimate":
        return self._operate(other, "/", self)


def quantity_of(estimate: Estimate) -> Quantity:
    return estimate._quantity  # noqa: SLF001  An attribute would become part of the public interface.
