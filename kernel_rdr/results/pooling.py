"""Rubin's rules, which combine the fits to several imputed frames."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtr

from kernel_rdr import __version__
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.inference.uncertainty import critical_value
from kernel_rdr.results.display import Report, number_format
from kernel_rdr.results.estimate_table import EstimateTable, cells, headers
from kernel_rdr.results.known import ByEstimand
from kernel_rdr.results.plain import plain

_FIGURES = "estimate", "std_error", "p_value", "degrees_of_freedom", "missing_information"


@dataclass(frozen=True)
class PooledEstimate:
    """One estimand. `missing_information` is the fraction of the information that the gaps cost.

    `scales` stand for the standard error below and above the estimate, in intervals and p-values.
    """

    name: str
    estimate: float
    std_error: float
    degrees_of_freedom: float
    missing_information: float
    scales: tuple[float, float] = field(repr=False)
    least_p_value: float = field(repr=False)
    limits: tuple[float, float] = field(repr=False, default=(-math.inf, math.inf))

    @classmethod
    def of(cls, name: str, stored: Sequence[Mapping[str, Any]]) -> "PooledEstimate":
        """With Barnard and Rubin's degrees of freedom."""
        fits = [one["estimates"][name] for one in stored]
        estimates, errors = np.array([[f["estimate"], f["std_error"]] for f in fits], float).T
        m, complete = len(fits), min(f.get("degrees_of_freedom") or math.inf for f in fits)
        between = (1 + 1 / m) * float(estimates.var(ddof=1))
        total = float(np.square(errors).mean()) + between
        share = between / total if total else 0.0
        observed = (1 - 2 / (complete + 3)) * complete * max(1 - share, 1e-12)
        inverse = share**2 / (m - 1) + 1 / observed
        freedom = 1 / inverse if inverse else math.inf
        lost = share + (1 - share) * 2 / (freedom + 3)
        within = np.square([_scales(name, one) for one in stored]).mean(axis=0)
        below, above = np.sqrt(within + between).tolist()
        least = min(f.get("p_value") or 0.0 for f in fits)
        mean = float(estimates.mean())
        low, high = fits[0].get("limits") or (-math.inf, math.inf)
        return cls(name, mean, math.sqrt(total), freedom, lost, (below, above), least, (low, high))

    @property
    def p_value(self) -> float:
        """Two-sided, for the hypothesis that the estimand is zero."""
        if not (scale := self.scales[self.estimate < 0]):
            return math.nan
        found = 2 * float(stdtr(self.degrees_of_freedom, -abs(self.estimate) / scale))
        return max(found, self.least_p_value)  # An interval that moves in steps may end at zero.

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """A t interval around `estimate`."""
        below, above = (critical_value(self.degrees_of_freedom, level) * one for one in self.scales)
        least, most = self.limits
        return max(self.estimate - below, least), min(self.estimate + above, most)

    def __float__(self) -> float:
        return self.estimate


def _scales(name: str, stored: Mapping[str, Any]) -> tuple[float, float]:
    """The standard errors that would give the two ends of a fit's own interval.

    They differ from the fit's for a quantile, a weak instrument, few events or a borrowed variance.
    """
    fit, level = stored["estimates"][name], stored.get("settings", {}).get("level")
    error = math.nan if fit["std_error"] is None else fit["std_error"]
    if level is None or "conf_int" not in fit or math.isnan(error):
        return error, error
    reaches = [math.inf if end is None else abs(end - fit["estimate"]) for end in fit["conf_int"]]
    t = critical_value(fit.get("degrees_of_freedom") or math.inf, level)
    z = critical_value(math.inf, level)
    if np.allclose(reaches, z * error, rtol=1e-9, atol=0):  # The normal stood in for the t.
        return error, error
    return reaches[0] / t, reaches[1] / t


class Pooled(EstimateTable[PooledEstimate]):
    """A mapping from each estimand's name to its pooled estimate. Print it for a table.

    `doubts` and `warnings` have those of all the fits, and `imputations` is their number. A fit
    that was stored before version 0.4.0 adds to `warnings` only.
    """

    _further = "degrees_of_freedom", "missing_information"

    def __init__(self, stored: Sequence[Mapping[str, Any]]) -> None:
        self.title, self.imputations = stored[0].get("title", "Pooled estimates"), len(stored)
        self.warnings = tuple(dict.fromkeys(w for one in stored for w in one.get("warnings", ())))
        doubts = (Doubt.from_dict(own) for one in stored for own in one.get("doubts", ()))
        self.doubts = tuple(dict.fromkeys(doubts))
        names = stored[0]["estimates"]
        self._estimates = ByEstimand({name: PooledEstimate.of(name, stored) for name in names})

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """As that of a result, with `imputations`, and without what belongs to one fit."""
        estimates = {
            name: {key: getattr(one, key) for key in _FIGURES} | {"conf_int": one.conf_int(level)}
            for name, one in self.items()
        }
        about = {"version": 1, "library_version": __version__, "title": self.title}
        warned = {"warnings": self.warnings, "doubts": [doubt.to_dict() for doubt in self.doubts]}
        return plain(about | {"imputations": self.imputations, "estimates": estimates} | warned)

    def _report(self) -> Report:
        return pooled_report(self)


def pooled_report(pooled: Pooled, level: float = 0.95) -> Report:
    rows = [
        [name, *cells(one, level, number_format([one.std_error])), f"{one.missing_information:.2f}"]
        for name, one in pooled.items()
    ]
    method = f"Pooled by Rubin's rules over {count(pooled.imputations, 'imputation')}"
    notes = [f"Warning from a fit: {message}" for message in pooled.warnings]
    return Report([pooled.title, method], [*headers(level), "Missing information"], rows, notes)


def pool(results: Iterable[Any]) -> Pooled:
    """Combine the fits of one design to several imputed frames, by Rubin's rules.

    An estimate is the mean of the fits'. Its variance is the mean of theirs, plus `1 + 1 / m` times
    the variance between the m estimates. Where a fit's interval is not its estimate plus or minus
    some standard errors, as for a quantile, each side is pooled with the variance that it implies.

    Parameters
    ----------
    results : two or more of Result, or of what `Result.to_dict` gives

    Returns
    -------
    A mapping by estimand that prints as a table, and has `summary`, `conf_int` and `to_dict`. Each
    estimand has `estimate`, `std_error`, `p_value`, `conf_int`, `degrees_of_freedom` and
    `missing_information`.
    """
    listed = list(results) if isinstance(results, Iterable) else []
    stored = [one.to_dict() if hasattr(one, "to_dict") else one for one in listed]
    if len(stored) < 2 or not all(map(_is_result, stored)):
        raise InputError(
            "pool takes a list of two or more results. Fit the design to each imputed frame."
        )
    first, *others = stored
    for other in others:
        if odd := sorted(first["estimates"].keys() ^ other["estimates"].keys()):
            raise InputError(
                f"The results have different estimands: only some have {listing(odd)}. Fit the "
                "same design to each frame, and name any doses or horizons yourself."
            )
        for key in ("title", "treatment"):
            if first.get(key) != other.get(key):
                raise InputError(
                    f"The results have different estimands: one has the {key} {first.get(key)!r}, "
                    f"and another {other.get(key)!r}. Fit the same design to each frame."
                )
    return Pooled(stored)


def _is_result(stored: Any) -> bool:
    estimates = stored.get("estimates") if isinstance(stored, Mapping) else None
    each = estimates.values() if isinstance(estimates, Mapping) else [None]
    return all(isinstance(x, Mapping) and {"estimate", "std_error"} <= x.keys() for x in each)
