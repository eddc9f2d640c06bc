"""Theorem 3: the gap between OLS and the doubly robust estimate, split up by stage."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.doubts import Doubt, warn
from kernel_rdr.errors import InputError
from kernel_rdr.identities.audit import MAX_ROWS, Audit
from kernel_rdr.identities.comparison import NotApplicable, NotRun, dot
from kernel_rdr.identities.equivalences import stage_terms
from kernel_rdr.identities.shrinkage import augmented
from kernel_rdr.results import plots
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.results.estimate import quantity_of
from kernel_rdr.results.result import Result
from kernel_rdr.rows.parts import in_memory

_ILL_CONDITIONED = (
    "OLS is ill-conditioned here, as it is with any smooth kernel. Its figure and the stages' "
    "terms may be mostly rounding, though the estimate is not. Decompose a Linear fit with a "
    "penalty instead."
)


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Displayed):
    """`estimate = ols + sum(terms) + remainder`.

    Attributes
    ----------
    ols : float
        The estimate with OLS at every stage.
    terms : array of shape (T,)
        Each `c_t' (beta_t - beta_t^OLS)`, where `c_t` is the imbalance that the weights leave.
    inherited : array of shape (T,)
        The part of each term that would vanish if all earlier stages were balanced exactly.
    residuals, inherited_residuals : list of frames
        Each `c_t`, and its inherited part: a row for each basis function, a column for each chain.
    augmented_coefficients : list of frames, or None
        Each `beta_t^Aug`, if the Riesz penalties are ridges.
    ill_conditioned : bool
        Whether rounding could move `ols` and the terms by over 0.1% of the outcome's size.
    """

    name: str
    ols: float
    terms: Array
    inherited: Array
    estimate: float
    residuals: list[pd.DataFrame]
    inherited_residuals: list[pd.DataFrame]
    augmented_coefficients: list[pd.DataFrame] | None
    ill_conditioned: bool = False

    @property
    def remainder(self) -> float:
        """Rounding, or the effect of weights that lie outside the span of the dictionary."""
        return self.estimate - self.ols - float(self.terms.sum())

    def to_frame(self) -> pd.DataFrame:
        """The steps `OLS`, each stage and `estimate`, with `value`, `inherited` and `total`."""
        steps = ["OLS", *(f"stage {t}" for t in range(len(self.terms))), "estimate"]
        columns = {
            "value": [self.ols, *self.terms, self.estimate],
            "inherited": [np.nan, *self.inherited, np.nan],
            "total": [*np.cumsum([self.ols, *self.terms]), self.estimate],
        }
        return pd.DataFrame(columns, pd.Index(steps, name="step"))

    def plot(self, ax: Any = None) -> Any:
        """The steps as a waterfall. Returns the axis."""
        return plots.decomposition(self.to_frame(), self.name, ax)

    def _report(self) -> Report:
        rows = [
            [str(step), *("" if np.isnan(value) else f"{value:z.6g}" for value in values)]
            for step, values in self.to_frame().iterrows()
        ]
        notes = [_ILL_CONDITIONED] if self.ill_conditioned else []
        if abs(self.remainder) > 1e-9 * abs(self.ols):
            notes.insert(0, f"Remainder: {self.remainder:.1e}")
        header = ["Step", "Value", "Of which inherited", "Running total"]
        heading = f"From OLS to the doubly robust estimate of {self.name}"
        return Report([heading], header, rows, notes)


def decompose(result: Result, name: str, *, max_rows: int = MAX_ROWS) -> Decomposition:
    """How far an estimand's doubly robust estimate lies from recursive OLS, and why.

    For a kernel, OLS is the minimum-norm interpolant. `max_rows` is as in `check_identities`.
    """
    audit = Audit.of(result, max_rows)
    combination = quantity_of(result[name]).gradient
    try:
        betas, ols, slack = audit.ols
        inherited = list(_inherited_residuals(audit))
    except NotRun as reason:
        raise InputError(f"This fit is too large to decompose. {reason}") from None

    def frames(parts: list[Array]) -> list[pd.DataFrame]:
        chains = audit.record.design.chains
        used, each = audit.record.involved(combination), zip(audit.stages, parts, strict=True)
        return [pd.DataFrame(part, stage.fit.basis.labels, chains)[used] for stage, part in each]

    try:
        coefficients = frames(augmented(audit)[0])
    except NotApplicable:
        coefficients = None
    shifts = [stage.beta - beta for stage, beta in zip(audit.stages, betas, strict=True)]
    found = Decomposition(
        name,
        ols=float(ols @ combination),
        terms=np.array(list(stage_terms(audit))) @ combination,
        inherited=np.array(list(map(dot, inherited, shifts))) @ combination,
        estimate=result[name].estimate,
        residuals=frames([stage.imbalance for stage in audit.stages]),
        inherited_residuals=frames(inherited),
        augmented_coefficients=coefficients,
        ill_conditioned=bool(slack @ np.abs(combination) > 1e-3 * audit.size.max() > 0),
    )
    if found.ill_conditioned:
        warn([Doubt("ill_conditioned", _ILL_CONDITIONED)])
    elif abs(found.remainder) > 1e-4 * audit.size.max() > 0:
        message = (
            f"The terms miss the estimate by {found.remainder:.3g}, since the weights lie outside "
            "the span of the dictionary. Decompose a Linear fit with a penalty instead."
        )
        warn([Doubt("decomposition_remainder", message)])
    return found


def _inherited_residuals(audit: Audit) -> Iterator[Array]:
    """Yield each `c_t` minus its value had earlier stages used OLS weights; NaN if infeasible."""
    record, first = audit.record, audit.stages[0]
    exact = first.ols.weights(first.target)
    yield np.zeros_like(first.imbalance)
    for t, stage in enumerate(audit.stages[1:], start=1):
        target = stage.target_of(exact)
        try:
            eta = in_memory(record.prepared(t).balance(exact).weights)
            yield stage.imbalance - (target - stage.moments(eta))
        except InputError:
            yield np.full_like(target, np.nan)
        exact = stage.ols.weights(target)
