"""How far a confounder that was not measured could move an estimate.

Let `e_t` be the residual of stage t, and let the weights `alpha_t` become `alpha_t + delta_t` once
the confounder is known. The bias is `sum_t E[delta_t e_t]`. If the confounder explains the share
c_y of each residual's variance, and the share c_d of the new weights' mean square, Cauchy and
Schwarz give

    |bias| <= |rho| sqrt(c_y c_d / (1 - c_d)) S,        S = sum_t sqrt(E[e_t^2] E[alpha_t^2]).

For one stage this is the bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import stdtrit

from kernel_rdr.arrays import Array, finite_copy
from kernel_rdr.design.design import Design
from kernel_rdr.diagnostics.confounding import covariance, mean_squares, terms_of, weight_changes
from kernel_rdr.diagnostics.withholding import withheld
from kernel_rdr.errors import InputError, listing
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.inference.uncertainty import critical_value
from kernel_rdr.models.linear.settings import LinearSettings
from kernel_rdr.results import plots
from kernel_rdr.results.display import Displayed, Report, number_format
from kernel_rdr.tables.frames import Names, as_names


class Bounds(NamedTuple):
    """The least and greatest value of the estimand, and an interval that allows for noise too."""

    lower: float
    upper: float
    lower_limit: float
    upper_limit: float


class Sensitivity(Displayed):
    """From `Estimate.sensitivity()`. Print it for a sentence to quote.

    A confounder's strength is two shares. `c_y` is what it explains of the outcome's variance
    that the covariates leave. `c_d` is what it explains of the weights' mean square, which under
    OLS is its share of the treatment's variance that the covariates leave.

    Attributes
    ----------
    robustness_value : float
        The least share, as both `c_y` and `c_d`, with which it could move the estimate to zero.
    interval_robustness_value : float
        The same for moving the interval to zero. It is 0 if the interval holds zero already.
    """

    def __init__(self, record: FitRecord, quantity: Quantity, level: float) -> None:
        combination = quantity.combination_for("bound on its bias")
        name, estimate = quantity.name, quantity.estimate
        _require_a_bound(record, quantity)
        self.name, self.estimate, self._interval = name, estimate, quantity.conf_int(level)
        self._level, self._z = level, critical_value(quantity.interval.freedom, level)
        self._record, self._terms = record, terms_of(record, combination)
        self._squares = mean_squares(record, self._terms)
        #: S: the bias for each unit of `|rho| sqrt(c_y c_d / (1 - c_d))`.
        self.scale = float(np.sqrt(self._squares.prod(axis=1)).sum())
        if not self.scale > 1e-12 * abs(estimate):
            raise InputError(f"The fit leaves no residual for {name!r}, so there is no bound.")
        self._covariance = covariance(record, combination, self._terms, self._squares)
        self.robustness_value = _share(abs(estimate) / self.scale)
        self.interval_robustness_value = self._reaching_zero()

    def bounds(self, c_y: float, c_d: float, rho: float = 1.0) -> Bounds:
        """Under a confounder of this strength. `rho` is how well its two effects line up.

        At 1 they do the most harm. The limits are at the level that `sensitivity` was given.
        """
        for name, value, top in (("c_y", c_y, 1), ("c_d", c_d, 1 - 1e-12), ("rho", rho, 1)):
            if not isinstance(value, Real) or not -(name == "rho") <= value <= top:
                raise InputError(f"{name}={value!r} is out of range. For 3%, pass 0.03.")
        return self._at(abs(rho) * math.sqrt(c_y * c_d / (1 - c_d)))

    def benchmark(self, columns: Names, times: Sequence[float] | float = (1, 2, 3)) -> pd.DataFrame:
        """The bounds under a confounder so many `times` as strong as these covariates together.

        Their strength is what the fit loses without them. It is fitted again for that, and is not
        tuned again. With several stages, each share is the largest that any stage shows. The
        columns are `c_y`, `c_d` and those of `bounds`.
        """
        names, record = as_names(columns), self._record
        multiples = finite_copy(np.atleast_1d(times), "times", ndim=1)
        if multiples.min() < 0:
            raise InputError(
                f"times={times!r} has a negative value. Pass multiples such as 1 and 2."
            )
        if record.refit is None:
            raise InputError("A benchmark needs a plain fit. Take c_y and c_d from that of fit().")
        lesser = record.refit(withheld(record.dataset, names))
        without = mean_squares(lesser, self._terms)
        known = (self._squares * without > 0).all(axis=1)
        gain_y = max((without[known, 0] / self._squares[known, 0]).max() - 1, 0)
        # Under OLS, this is the rise in the weights' mean square. Under a penalty, that mean square
        # can fall although the weights change much.
        gain_d = (weight_changes(record, lesser, self._terms)[known] / without[known, 1]).max()
        rows = []
        for k in multiples:
            # Cinelli and Hazlett's bound, for a confounder that is unrelated to the covariates.
            c_d = k * gain_d
            if c_d >= 1:
                raise InputError(
                    f"No confounder can be {k:g} times as strong as {listing(names)}: it would "
                    f"explain all of the weights. Pass times below {1 / gain_d:.3g}."
                )
            shared = k * gain_d**2 / (1 - c_d + gain_d)
            c_y = min((k**0.5 + shared**0.5) ** 2 / (1 - shared) * gain_y, 1.0)
            rows.append((c_y, c_d, *self.bounds(c_y, c_d)))
        index = pd.Index(multiples, name="times")
        return pd.DataFrame(rows, index, ["c_y", "c_d", *Bounds._fields])

    def plot(self, ax: Any = None, *, benchmark: Names = ()) -> Any:
        """Contours of the bound that is nearer zero, and any benchmark. Returns the axis."""
        names = as_names(benchmark)
        marks = self.benchmark(names) if names else pd.DataFrame({"c_y": [], "c_d": []})
        reach = max(2 * self.robustness_value, *1.15 * marks.c_y, *1.15 * marks.c_d)
        reach = np.clip(reach, 0.02, 0.95)
        shares = reach * np.linspace(0, 1, 150) ** 2
        bias = self.scale * np.sqrt(np.outer(shares, shares / (1 - shares)))
        values = self.estimate - math.copysign(1, self.estimate) * bias
        label, shares_of = ", ".join(map(str, names)), marks[["c_y", "c_d"]].itertuples()
        points = {f"{k:g} x {label}": (d, y) for k, y, d in shares_of}
        return plots.contours(shares, values, self.name, self.robustness_value, points, ax)

    def _at(self, strength: float) -> Bounds:
        z, bias = self._z, strength * self.scale
        # The interval's ends move with the bounds, and by what the noise in S adds to their errors.
        gradients = np.outer([-1, 0, 1], [0, strength]) + np.array([1, 0])
        errors = [math.sqrt(g @ self._covariance @ g) for g in gradients]
        lower = self._interval[0] - bias - z * (errors[0] - errors[1])
        upper = self._interval[1] + bias + z * (errors[2] - errors[1])
        return Bounds(self.estimate - bias, self.estimate + bias, lower, upper)

    def _reaching_zero(self) -> float:
        def distance(strength: float) -> float:
            found = self._at(strength)
            return max(found.lower_limit, -found.upper_limit)

        most = abs(self.estimate) / self.scale
        if distance(0) <= 0:
            return 0.0
        return _share(most if distance(most) >= 0 else brentq(distance, 0, most))

    def _classical(self) -> float | None:
        """Cinelli and Hazlett's figure for the interval, which assumes even noise. OLS only."""
        record, [fit, *others] = self._record, self._record.fits
        rows, settings = record.design.stages[0].rows, fit.settings
        plain = (
            isinstance(settings, LinearSettings) and settings.penalty == settings.riesz_penalty == 0
        )
        surveyed = rows.clusters is not None or np.ptp(rows.raw_weights)
        if not plain or others or record.crossed or surveyed:
            return None
        freedom = fit.report.rows - int(str(fit.report.convergence["rank"])) - 1
        critical = stdtrit(freedom, (1 + self._level) / 2) / math.sqrt(max(freedom, 1))
        return _share(max(abs(self.estimate) / self.scale - critical, 0))

    def _report(self) -> Report:
        usual = [s for s in (0.01, 0.03, 0.1) if s != round(self.robustness_value, 3)]
        shares = sorted([*usual, min(self.robustness_value, 0.999)])
        found = [self.bounds(share, share) for share in shares]
        spec = number_format([math.sqrt(self._covariance[0, 0])])
        stages = " at every stage" if len(self._record.fits) > 1 else ""
        interval = f"{100 * self._level:g}% interval"
        sentence = (
            f"To move the estimate of {self.name} from {self.estimate:{spec}} to zero, an "
            f"unmeasured confounder would have to explain at least {self.robustness_value:.1%} of "
            f"the remaining variation in both the outcome and the balancing weights{stages}"
        )
        if self.interval_robustness_value:
            share = self.interval_robustness_value
            sentence += f"; with {share:.1%}, the {interval} could reach zero."
        else:
            sentence += f"; the {interval} holds zero even without one."
        limits = f"The bounds are on the estimate, and the limits are on its {interval}."
        notes = [limits, sentence]
        if classical := self._classical():
            notes += [f"With classical standard errors, the interval would need {classical:.1%}."]
        header = ["Share explained", "Lower bound", "Upper bound", "Lower limit", "Upper limit"]
        pairs = zip(shares, found, strict=True)
        rows = [[f"{share:.1%}", *(format(x, spec) for x in row)] for share, row in pairs]
        heading = f"Sensitivity of {self.name} to unmeasured confounding"
        return Report([heading], header, rows, notes)


def _share(f: float) -> float:
    """The c for which `c / sqrt(1 - c) = f`."""
    return 2 * f / (math.sqrt(f * f + 4) + f)


def _require_a_bound(record: FitRecord, quantity: Quantity) -> None:
    combination, name = quantity.gradient, quantity.name
    unreached = np.vstack([fit.unidentified for fit in record.fits]) @ combination
    if math.isnan(quantity.std_error) or (np.abs(unreached) > 1e-7).any():
        raise InputError(
            f"{name!r} has no standard error, or is not identified, so it has no bound either. "
            "Follow the fit's warning first."
        )
    if _sets_a_dose(record.design, combination):
        raise InputError(
            f"{name!r} sets a continuous dose to one value. Its ideal weights have no finite "
            "variance, so a bound would only reflect the smoothing. Ask for that of the slope, or "
            "of a policy that shifts the dose."
        )


def _sets_a_dose(design: Design, combination: Array) -> bool:
    return any(
        points.values is not None
        and not np.ptp(points.values, axis=0).all()
        and not set(points.columns) <= set(stage.discrete)
        for stage in design.stages
        for points, signs in zip(stage.points, stage.signs, strict=True)
        if signs[combination != 0].any()
    )
