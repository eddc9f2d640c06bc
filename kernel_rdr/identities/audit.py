"""A fit's recorded numbers, together with the operators that the checks use to recompute them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from kernel_rdr.arrays import Array, Points
from kernel_rdr.devices import CPU, EPS, to_device, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.identities.comparison import Comparison, NotApplicable, NotRun, dot, norm
from kernel_rdr.identities.spectrum import Spectrum
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.memory import free_memory
from kernel_rdr.models.basis import BasisExpansion, apply_functional, moments, pull_back
from kernel_rdr.models.kernel.stage_settings import KernelSettings
from kernel_rdr.models.linear.balance import Balance
from kernel_rdr.models.linear.settings import LinearSettings
from kernel_rdr.models.model import Settings
from kernel_rdr.models.penalties import Penalty, Ridge, strength_of
from kernel_rdr.results.result import Result, record_of

_PURPOSE = "Checking the identities"
MAX_ROWS = 5000
ROUNDING = 1e3 * EPS
CROSS_FITTED = "The paper's results hold in sample, and this estimate is cross-fitted."


class StageAudit:
    """One stage. `before` is `eta_{t-1}`, and `beta` the coefficients of `f_t`.

    A stage has two sides: the regression ("outcome") and the weights ("riesz"). `ridges` has a
    diagonal of shape (p,) for each side, or None if that penalty is not a ridge. A `dual` stage has
    one coefficient for each row, and its ridge is on the kernel's norm.
    """

    def __init__(self, record: FitRecord, t: int, max_rows: int) -> None:
        self.name, self._device, self._max_rows = f"stage {t}", record.device, max_rows
        self.stage, self.fit = record.design.stages[t], record.basis_fits(_PURPOSE)[t]
        self._rows, passes = Points(self.stage.inputs), record.passes_in_memory(_PURPOSE)
        self.free, self.precision = self.fit.basis.free, self.fit.precision
        self.response = [*passes.generated[1:], passes.outcome][t]
        self.beta = to_host(self.fit.regression.coefficients)
        self.residuals, self.generated = passes.residuals[t], passes.generated[t]
        self.before, self.eta = passes.weights[t : t + 2]
        self.scale = np.sqrt(self.stage.rows.weights / len(self.eta))[:, None]

        assert isinstance(self.fit.settings, KernelSettings | LinearSettings)
        self.settings = self.fit.settings
        self.penalty, self.riesz_penalty = self.settings.penalties
        riesz = self.riesz_penalty
        of_weights = None if isinstance(riesz, Balance) else riesz.diagonal(self.free)
        self.ridges = {"outcome": self.penalty.diagonal(self.free), "riesz": of_weights}
        self.in_span, self.dual = not (isinstance(riesz, Balance) and riesz.by_row), self.fit.dual
        self.invertible = self.dual and self.fit.report.solver != "pseudoinverse"
        self.identified = not (np.abs(self.fit.unidentified) > 10 * ROUNDING).any()
        self._spectra: dict[bytes, Spectrum] = {}

    @property
    def riesz_ridge(self) -> Array:
        """The diagonal of the Riesz ridge. The caller must have checked that there is one."""
        assert self.ridges["riesz"] is not None
        return self.ridges["riesz"]

    @property
    def ridge_weights(self) -> bool:
        return self.ridges["riesz"] is not None

    @property
    def equal_ridges(self) -> bool:
        outcome = self.ridges["outcome"]
        return outcome is not None and self.ridge_weights and (outcome == self.riesz_ridge).all()

    @property
    def alpha(self) -> Array:
        """The coefficients of `alpha_t`, for a stage that is not dual and has weights in span."""
        assert isinstance(self.fit.representer, BasisExpansion)
        return to_host(self.fit.representer.coefficients)

    def own(self, coefficients: Array) -> Array:
        """`Phi b`."""
        return to_host(self.fit.basis.products(self._rows, self._sent(coefficients), None)[0])

    def link(self, coefficients: Array) -> Array:
        """`offset + Phi^d b`, on the rows of the stage before."""
        return apply_functional(self.fit.basis, self._sent(coefficients), self.stage)

    def moments(self, weights: Array) -> Array:
        """`Phi' weights`."""
        return to_host(moments(self.fit.basis, self.stage, weights))

    def target_of(self, before: Array) -> Array:
        """`Phi^d' before`."""
        return to_host(pull_back(self.fit.basis, self.stage, before))

    @cached_property
    def fitted(self) -> Array:
        return self.own(self.beta)

    @cached_property
    def target(self) -> Array:
        """`tau_t`."""
        return self.target_of(self.before)

    @cached_property
    def imbalance(self) -> Array:
        """The Riesz residual `c_t = tau_t - G_t eta_t`."""
        return self.target - self.moments(self.eta)

    @cached_property
    def lengths(self) -> Array:
        """Roughly the root mean square of each basis function, (p, 1), to take out its units."""
        probes = np.random.default_rng(0).normal(size=(len(self.eta), 8))
        lengths = np.sqrt(np.square(self.moments(self.scale * probes)).mean(axis=1, keepdims=True))
        if self.fit.report.kernel and not self.dual:  # Low-rank features share one unit.
            lengths[~self.free] = lengths[~self.free].max()
        return np.where(lengths > 0, lengths, 1)

    @cached_property
    def spread(self) -> Array:
        """The response's root mean square, measured about its mean if the stage has a trend."""
        centre = dot(self.scale**2, self.response) if self.free.any() else 0
        return norm(self.scale * (self.response - centre))

    @cached_property
    def strength(self) -> Array:
        """The root mean square of `alpha_t`."""
        return norm(self.eta / self.scale)

    @cached_property
    def rounding(self) -> Array:
        """How far this stage's solves may move an estimate."""
        residual, error = self.precision
        bound = self.strength * ((residual + error) * self.spread + ROUNDING * self.magnitude)
        if self.stage.offset is not None:
            bound = bound + ROUNDING * dot(np.abs(self.before), np.abs(self.stage.offset))
        if self.invertible:
            penalty = min(strength_of(self.penalty), self.delta)
            solved = norm(self.scale * self.target[~self.free]) * norm(self.scale * self.residuals)
            bound = bound + residual * solved / penalty
        return bound

    @cached_property
    def magnitude(self) -> Array:
        """The response's root mean square, offset included."""
        return norm(self.scale * self.response)

    @property
    def delta(self) -> float:
        """The Riesz ridge as the scalar that goes with `spectrum`."""
        return float(self.riesz_ridge.max(initial=0))

    def require_room(self) -> None:
        n, p = len(self.eta), len(self.free)
        needed = 8 * 8 * max(n, p) * p
        if needed > free_memory(CPU):
            raise NotRun(
                f"The dense check needs {needed / 1e9:,.1f} GB of memory, more than is free."
            )
        if n * (p - self.free.sum()) > self._max_rows**2:
            enough = int(np.ceil(np.sqrt(n * p)))
            raise NotRun(
                f"The dense check is slow at this size and needs {needed / 1e9:,.1f} GB of memory. "
                f"Pass max_rows={enough} to run it."
            )

    def dense(self, points: Points | None = None) -> Array:
        """The basis at some points, or at the stage's own rows."""
        self.require_room()
        return to_host(self.fit.basis.dense(points or self._rows))

    def spectrum(self, ridge: Array | None = None) -> Spectrum:
        """The eigenbasis that suits a diagonal ridge. The default is the Riesz ridge."""
        ridge = self.riesz_ridge if ridge is None else ridge
        free = self.free if self.dual else ridge == 0
        shape = np.ones(0) if self.dual else ridge[~free] / ridge.max()
        key = free.tobytes() + shape.tobytes()
        if key not in self._spectra:
            self._spectra[key] = Spectrum(self.dense(), self.scale, free, shape, self.dual)
        return self._spectra[key]

    @property
    def ols(self) -> Spectrum:
        return self.spectrum(np.zeros(len(self.free)))

    @cached_property
    def stray(self) -> Array:
        """A bound on the weights along directions that a pseudoinverse of K_p treats as null."""
        if not self.dual or not self.delta:
            return np.zeros(self.eta.shape[1])
        return self.ols.leak(self.target) / self.delta

    @cached_property
    def spectral_rounding(self) -> Array:
        """The rounding in a ridge fit that goes through `spectrum`, as a root mean square."""
        spectrum, delta = self.spectrum(), self.delta or np.inf
        if self.dual:
            return spectrum.cutoff / delta * self.spread + spectrum.trend_error * self.magnitude
        return (spectrum.trend_error + spectrum.cutoff / np.sqrt(delta)) * self.magnitude

    def _sent(self, values: Array) -> torch.Tensor:
        return to_device(values, self._device)


class Audit:
    """All stages of a fit, and its three estimates for each chain."""

    def __init__(self, record: FitRecord, max_rows: int) -> None:
        self.record, self.max_rows = record, max_rows
        self.passes = record.passes_in_memory(_PURPOSE)
        self.stages = [StageAudit(record, t, max_rows) for t in range(len(record.fits))]
        self.estimate, self.plug_in, self.balancing = record.values
        self.outcome, self.population = self.stages[-1].response, self.stages[0].before

    @staticmethod
    def record_of(result: Result) -> FitRecord:
        if not isinstance(result, Result):
            raise InputError(f"Pass the whole result of fit, not a {type(result).__name__}.")
        return record_of(result)

    @classmethod
    def of(cls, result: Result, max_rows: int) -> "Audit":
        cls.record_of(result).basis_fits(_PURPOSE)
        if record_of(result).crossed is not None:
            raise InputError(f"{CROSS_FITTED} Fit again without folds.")
        return cls(record_of(result), max_rows)

    @property
    def size(self) -> Array:
        """The scale of the sums that make an estimate."""
        return np.sum([stage.strength * stage.spread for stage in self.stages], axis=0)

    def equal(
        self, left: Array, right: Array, slack: Array | float = 0, where: str = ""
    ) -> Comparison:
        """Compare two estimates, allowing the fit's rounding plus `slack` for the recomputation."""
        rounding = np.sum([stage.rounding for stage in self.stages], axis=0)
        return Comparison(where, left, right, rounding + slack, self.size)

    def require_ridge(self, side: str) -> None:
        if any(stage.ridges[side] is None for stage in self.stages):
            whose = "Riesz" if side == "riesz" else side
            raise NotApplicable(f"Needs a ridge {whose} penalty at every stage.")

    def require_equal_ridges(self) -> None:
        if not all(stage.equal_ridges for stage in self.stages):
            raise NotApplicable("Needs equal ridge penalties on both sides.")

    @cached_property
    def ols(self) -> tuple[list[Array], Array, Array]:
        """Recursive OLS: each stage's coefficients, the estimate, and the slack in `c_t' beta`."""
        coefficients: list[Array] = []
        response, slack = self.outcome, np.zeros_like(self.estimate)
        for stage in reversed(self.stages):
            coordinates = stage.ols.least_squares(response)
            coefficients.insert(0, stage.ols.basis @ coordinates)
            noise = stage.ols.trend_error * stage.strength + stage.stray
            slack = slack + noise * norm(stage.scale * response)
            if stage.dual:
                slack = slack + stage.ols.cutoff * stage.strength * norm(coordinates)
            else:
                size = norm(stage.lengths * coefficients[0])
                slack = slack + stage.precision.error * stage.strength * size
            response = stage.link(coefficients[0])
        return coefficients, dot(self.population, response), slack

    @cached_property
    def settings_without_trend(self) -> list[Settings]:
        """The same dictionaries or kernels with no trend, and the Riesz ridge on both sides.

        Its plug-in is what Corollaries 1 and 2 call the anchor. They do not hold with a trend,
        which is never shrunk. If a diagonal ridge has no positive entry for the trend's columns,
        those columns get the mean of the other entries.
        """
        self.require_ridge("riesz")
        if any(stage.stage.offset is not None for stage in self.stages):
            raise NotApplicable("Needs functionals without an offset, which never shrinks.")
        settings: list[Settings] = []
        for stage in self.stages:
            assert isinstance(stage.riesz_penalty, Penalty)
            given = np.asarray(stage.riesz_penalty.strength)
            if given.ndim and not (given.shape == stage.free.shape and given.all()):
                own = stage.riesz_ridge[~stage.free]
                given = np.where(stage.free, own.mean() if own.size else 0, stage.riesz_ridge)
            if not given.all():
                raise NotApplicable("Needs a positive ridge Riesz penalty at every stage.")
            if isinstance(stage.settings, LinearSettings):
                ridge = Ridge(given.tolist())
                bare = replace(stage.settings, trend=None, penalty=ridge, riesz_penalty=ridge)
                settings.append(bare)
            else:
                settings.append(replace(stage.settings, trend=None, penalty=float(given)))
        return settings

    @cached_property
    def without_trend(self) -> "Audit":
        """The fit with those settings, for the dense checks."""
        settings = self.settings_without_trend
        for stage in self.stages:
            stage.require_room()
        if not self.has_trend and all(stage.equal_ridges for stage in self.stages):
            return self
        record = self.record
        runner = FitRunner(record.dataset, record.device, record.seed)
        return Audit(runner.run(settings), self.max_rows)

    @property
    def has_trend(self) -> bool:
        return any(stage.free.any() for stage in self.stages)
