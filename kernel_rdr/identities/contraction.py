"""Corollary 2: a bound on the anchor, the first stage's coefficients when all stages are shrunk."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.linalg import svds

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.identities.audit import MAX_ROWS, Audit, StageAudit
from kernel_rdr.identities.comparison import LOOSE, NotRun, Skipped, norm
from kernel_rdr.identities.gains import stage_gains
from kernel_rdr.results import plots
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.results.estimate import quantity_of
from kernel_rdr.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class ContractionBound(Displayed):
    """Two bounds on the anchor: the paper's, on its coefficients, and ours, on its fitted values.

        norm <= bound = prod(rho) * prod(link_norms) * ols_norm
        fitted_norm <= fitted_bound = rho[0] * prod(gains) * outcome_norm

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
    gains : array of shape (T - 1,)
        For each stage but the first, the norm of `K_M (K_p + ridge)^-1`: the most by which it can
        magnify its response's root mean square, on the way to the stage before.
    fitted_norm, outcome_norm : float
        The root mean squares of the anchor's fitted values at the first stage, and of the outcome.
    anchor : float
        The estimate that the anchor gives, which is the plug-in with the Riesz ridge at every
        stage.
    one_minus_rho : array of shape (T,)
        It keeps its digits where rho rounds to 1.
    """

    name: str
    norm: float
    rho: Array
    link_norms: Array
    ols_norm: float
    trend_removed: bool
    gains: Array
    fitted_norm: float
    outcome_norm: float
    anchor: float
    one_minus_rho: Array

    @property
    def bound(self) -> float:
        """The most that `norm` can be."""
        with np.errstate(over="ignore"):
            return float(self.rho.prod() * self.link_norms.prod() * self.ols_norm)

    @property
    def fitted_bound(self) -> float:
        """The most that `fitted_norm` can be."""
        return float(self.rho[0] * self.gains.prod() * self.outcome_norm)

    @property
    def tightness(self) -> float:
        """`norm / bound`, between 0 and 1."""
        return self.norm / self.bound if self.bound else 1.0

    def to_frame(self) -> pd.DataFrame:
        """A row for each `stage`, with its `rho`, `one_minus_rho`, `link_norm` and `gain`.

        A link norm is from the next stage into this one. A gain is from this stage into the one
        before. So the last stage has no link norm, and the first no gain.
        """
        columns = {"rho": self.rho, "one_minus_rho": self.one_minus_rho}
        columns |= {"link_norm": np.r_[self.link_norms, np.nan], "gain": np.r_[np.nan, self.gains]}
        return pd.DataFrame(columns).rename_axis("stage").reset_index()

    def plot(self, ax: Any = None) -> Any:
        """Each stage's gain, and the bound on the norm as it builds up from the last stage."""
        share = self.fitted_norm / (self.outcome_norm or 1)
        return plots.gains(np.r_[self.rho[0], self.gains], share, self.name, ax)

    def _report(self) -> Report:
        rows = []
        for t, rho, rest, *others in self.to_frame().itertuples(index=False):
            shown = f"{rho:.6f}" if rest > 1e-5 else f"1 - {rest:.1e}"
            rows.append([str(t), shown, *(f"{x:.4g}".replace("nan", "") for x in others)])
        paper = f"The paper's, on coefficients: norm {self.norm:.4g}, bound {self.bound:.4g}"
        notes = {
            "The paper's bound needs dense matrices that exceed max_rows or the memory.": np.isnan(
                self.norm
            ),
            "The paper's bound is inconclusive: it is over 1,000 times the norm.": self.tightness
            < LOOSE,
            "A trend never shrinks, so this is the same model without it.": self.trend_removed,
        }
        ours = f"By gains, on fitted values: norm {self.fitted_norm:.4g}, "
        ours += f"bound {self.fitted_bound:.4g}"
        headings = [f"Contraction bounds for {self.name}", ours]
        headings += [] if np.isnan(self.norm) else [paper]
        header = ["Stage", "rho", "Link norm", "Gain"]
        return Report(headings, header, rows, [*filter(notes.get, notes)])


def contraction_bound(result: Result, name: str, *, max_rows: int = MAX_ROWS) -> ContractionBound:
    """The anchor of an estimand's doubly robust estimate, and two bounds on it.

    The fit needs positive ridge Riesz penalties. The paper's norms are Euclidean, or weighted by
    `G_t + delta_t` if any penalty is a diagonal. They need dense matrices, and are NaN beyond
    `max_rows`, which is as in `check_identities`. The gains serve any solver and size. Where the
    sides of a contrast have different links, they are stacked, and a stage has their largest gain.
    """
    audit, gradient = Audit.of(result, max_rows), quantity_of(result[name]).gradient
    chains, used = audit.record.distinct_links(gradient), np.flatnonzero(gradient).tolist() or [0]
    try:
        found, places = stage_gains(audit, used), [used.index(chain) for chain in chains]
    except Skipped as reason:
        raise InputError(f"There is no contraction bound for this fit. {reason}") from None
    size, links, ols_norm = np.nan, np.full(len(found.gains), np.nan), np.nan
    with suppress(NotRun):
        parts = contraction(twin := audit.without_trend)
        size = float(np.linalg.norm(norm(parts.metric * anchor(twin))[chains]))
        links = parts.link_norms[:, chains].max(axis=1)
        ols_norm = float(np.linalg.norm(parts.ols_norm[chains]))
    return ContractionBound(
        name,
        size,
        found.rho,
        links,
        ols_norm,
        audit.has_trend,
        gains=found.gains.max(axis=1),
        fitted_norm=float(np.linalg.norm(found.fitted_norms[places])),
        outcome_norm=float(np.linalg.norm(found.outcome_norms[places])),
        anchor=float(found.anchors @ gradient[used]),
        one_minus_rho=1 / (1 + found.odds),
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
            scaled = metrics[t] * link / metrics[t + 1].T
            link_norms[t, chains.ravel() == position] = _operator_norm(scaled)
    rho = np.array([s.spectrum().shrinkage(s.delta).max(initial=0) for s in stages])
    ols_norm = norm(metrics[-1] * stages[-1].spectrum().least_squares(audit.outcome))
    return Contraction(rho=rho, link_norms=link_norms, ols_norm=ols_norm, metric=metrics[0])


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
