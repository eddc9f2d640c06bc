"""Corollary 2: a bound on the anchor, the first stage's coefficients when all stages are shrunk."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import svds

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.identities.audit import MAX_ROWS, Audit, StageAudit
from kernel_rdr.identities.comparison import Skipped, norm
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.results.estimate import quantity_of
from kernel_rdr.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class ContractionBound(Displayed):
    """`norm <= bound = prod(rho) * prod(link_norms) * ols_norm`.

    Attributes
    ----------
    norm : float
        The norm of the anchor, which is the first stage's coefficients when every stage is shrunk
        by its `A_t = (G_t + delta_t)^-1 G_t`. `G_t` is the Gram matrix, and `delta_t` the Riesz
        penalty.
    rho : array of shape (T,)
        The largest eigenvalue of each `A_t`.
    link_norms : array of shape (T - 1,)
        The norm of each link, `G_t^+ M_t` or `K_p^+ K_M`, which maps coefficients one stage back.
    ols_norm : float
        The norm of the last stage's OLS coefficients.
    trend_removed : bool
        True if the fit has a trend. The figures are then those of the same model without it.
    """

    name: str
    norm: float
    rho: Array
    link_norms: Array
    ols_norm: float
    trend_removed: bool

    @property
    def bound(self) -> float:
        """The most that `norm` can be."""
        return float(self.rho.prod() * self.link_norms.prod() * self.ols_norm)

    @property
    def tightness(self) -> float:
        """`norm / bound`, between 0 and 1."""
        return self.norm / self.bound if self.bound else 1.0

    def _report(self) -> Report:
        links = [f"{value:.4g}" for value in self.link_norms] + [""]
        return Report(
            [
                f"Contraction bound for {self.name}",
                f"Anchor norm {self.norm:.4g}, bound {self.bound:.4g}, tightness "
                f"{self.tightness:.2g}; last-stage OLS norm {self.ols_norm:.4g}",
            ],
            ["Stage", "rho", "Link norm"],
            [[str(t), f"{rho:.6f}", links[t]] for t, rho in enumerate(self.rho)],
            ["A trend never shrinks, so this is the same model without it."]
            if self.trend_removed
            else [],
        )


def contraction_bound(result: Result, name: str, *, max_rows: int = MAX_ROWS) -> ContractionBound:
    """The anchor of an estimand's doubly robust estimate, and the bound of Corollary 2 on it.

    The fit needs positive ridge Riesz penalties. Norms are Euclidean, or weighted by
    `G_t + delta_t` if any penalty is a diagonal. Where the sides of a contrast have different
    links, their coefficients are stacked. `max_rows` is as in `check_identities`.
    """
    audit = Audit.of(result, max_rows)
    chains = audit.record.distinct_links(quantity_of(result[name]).gradient)
    try:
        twin = audit.without_trend
        parts = contraction(twin)
    except Skipped as reason:
        raise InputError(f"There is no contraction bound for this fit. {reason}") from None
    return ContractionBound(
        name,
        norm=float(np.linalg.norm(norm(parts.metric * anchor(twin))[chains])),
        rho=parts.rho,
        link_norms=parts.link_norms[:, chains].max(axis=1),
        ols_norm=float(np.linalg.norm(parts.ols_norm[chains])),
        trend_removed=audit.has_trend,
    )


class Contraction(NamedTuple):
    """`link_norms` is (T - 1, k). `metric` turns the first stage's coordinates into its norm."""

    rho: Array
    link_norms: Array
    ols_norm: Array
    metric: Array


def anchor(audit: Audit) -> Array:
    """The coordinates of `A_1 G_1^+ M_1 A_2 ... A_T beta_T^OLS`."""
    response = audit.outcome
    for stage in reversed(audit.stages):
        spectrum = stage.spectrum()
        coordinates = spectrum.shrinkage(stage.delta) * spectrum.least_squares(response)
        response = stage.link(spectrum.basis @ coordinates)
    return coordinates


def contraction(audit: Audit) -> Contraction:
    stages = audit.stages
    weighted = any(np.ptp(stage.riesz_ridge) for stage in stages)
    metrics = [_metric(stage, weighted) for stage in stages]
    link_norms = np.empty((len(stages) - 1, len(audit.estimate)))
    for t, after in enumerate(stages[1:]):
        functionals, chains = np.unique(after.stage.signs.T, axis=0, return_inverse=True)
        for position, signs in enumerate(functionals):
            chain = int(np.argmax(chains.ravel() == position))
            terms = compress(after.stage.terms, signs)
            values = sum(c[:, [chain]] * after.dense(points) for points, c in terms)
            link = stages[t].spectrum().least_squares(values @ after.spectrum().basis)
            link_norms[t, chains.ravel() == position] = _operator_norm(
                metrics[t] * link / metrics[t + 1].T
            )
    return Contraction(
        rho=np.array([s.spectrum().shrinkage(s.delta).max(initial=0) for s in stages]),
        link_norms=link_norms,
        ols_norm=norm(metrics[-1] * stages[-1].spectrum().least_squares(audit.outcome)),
        metric=metrics[0],
    )


def _metric(stage: StageAudit, weighted: bool) -> Array:
    eigenvalues = stage.spectrum().eigenvalues
    if weighted:
        return np.sqrt(eigenvalues + stage.delta)
    return np.full_like(eigenvalues, len(stage.eta) ** -0.5 if stage.dual else 1)


def _operator_norm(matrix: Array) -> float:
    if min(matrix.shape) < 200 or not matrix.any():
        return float(np.linalg.svd(matrix, compute_uv=False).max(initial=0))
    start = np.random.default_rng(0).normal(size=min(matrix.shape))
    return float(svds(matrix, k=1, v0=start, return_singular_vectors=False)[0])
