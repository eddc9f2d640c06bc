"""When the three estimators agree, and how they differ from OLS when they do not."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.identities.audit import ROUNDING, Audit, StageAudit
from kernel_rdr.identities.comparison import Comparison, NotApplicable, Outcomes, dot, norm
from kernel_rdr.rows.parts import in_memory


def _require_ols(audit: Audit, *sides: str) -> None:
    for side in sides:
        ridges = [stage.ridges[side] for stage in audit.stages]
        if any(ridge is None or ridge.any() for ridge in ridges):
            raise NotApplicable(f"Needs zero {'penalties' if sides[1:] else 'outcome penalties'}.")


def _require_span(audit: Audit) -> None:
    if not all(stage.in_span for stage in audit.stages):
        raise NotApplicable("Needs weights that are a combination of the dictionary.")


def ols_estimators_agree(audit: Audit) -> Outcomes:
    _require_ols(audit, "outcome", "riesz")
    yield audit.equal(audit.estimate, audit.plug_in, where="doubly robust and plug-in")
    yield audit.equal(audit.balancing, audit.plug_in, where="balancing and plug-in")


def ols_corrections_vanish(audit: Audit) -> Outcomes:
    _require_ols(audit, "outcome")
    _require_span(audit)
    for stage in audit.stages:
        correction = dot(stage.eta, stage.response - stage.fitted)
        # A kernel's ridge weights reach a little into the directions that its OLS fit leaves out.
        yield audit.equal(correction, 0 * correction, stage.stray * stage.spread, stage.name)


def ols_bilinear_forms(audit: Audit) -> Outcomes:
    _require_ols(audit, "outcome", "riesz")
    known = np.zeros_like(audit.plug_in)  # What the offsets so far add to the estimate.
    for stage in audit.stages:
        if stage.stage.offset is not None:
            known = known + dot(stage.before, stage.stage.offset)
        by_rows, by_target = dot(stage.eta, stage.fitted), dot(stage.target, stage.beta)
        yield audit.equal(known + by_rows, audit.plug_in, where=f"{stage.name}, G")
        yield audit.equal(known + by_target, audit.balancing, where=f"{stage.name}, M")


def ridge_estimators_agree(audit: Audit) -> Outcomes:
    audit.require_equal_ridges()
    yield audit.equal(audit.plug_in, audit.balancing)


def balancing_telescopes(audit: Audit) -> Outcomes:
    """`balancing = OLS - sum_t c_t' beta_t^OLS`."""
    _require_span(audit)
    betas, ols, slack = audit.ols
    shifts = [dot(stage.imbalance, beta) for stage, beta in zip(audit.stages, betas, strict=True)]
    yield audit.equal(audit.balancing, ols - np.sum(shifts, axis=0), slack)


def each_step_telescopes(audit: Audit) -> Outcomes:
    """`S_t = S_{t-1} - c_t' beta_t^OLS`, where `S_t` weighs stage t's OLS fit, and `S_0` is OLS."""
    _require_span(audit)
    betas, before, slack = audit.ols
    for stage, beta in zip(audit.stages, betas, strict=True):
        known = 0 if stage.stage.offset is None else dot(stage.before, stage.stage.offset)
        own = dot(stage.eta, stage.own(beta))
        yield audit.equal(own + known, before - dot(stage.imbalance, beta), slack, stage.name)
        before = own


def unpenalised_stage_drops_out(audit: Audit) -> Outcomes:
    """Without a Riesz penalty `c_t` is zero, and so is the stage's term in Theorem 3."""
    exact = [s.ridge_weights and not s.delta and s.identified for s in audit.stages]
    if not any(exact):
        raise NotApplicable("Needs a stage with no Riesz penalty, whose target is identified.")
    for stage, term in compress(zip(audit.stages, stage_terms(audit), strict=True), exact):
        yield audit.equal(term, 0 * term, audit.ols[2], stage.name)


def estimate_from_balancing(audit: Audit) -> Outcomes:
    """`doubly robust = balancing + sum_t c_t' beta_t`."""
    terms = [dot(stage.imbalance, stage.beta) for stage in audit.stages]
    yield audit.equal(audit.estimate, audit.balancing + np.sum(terms, axis=0))


def stage_terms(audit: Audit) -> Iterator[Array]:
    """Each `c_t' (beta_t - beta_t^OLS)`."""
    for stage, beta in zip(audit.stages, audit.ols[0], strict=True):
        yield dot(stage.imbalance, stage.beta - beta)


def estimate_from_ols(audit: Audit) -> Outcomes:
    _require_span(audit)
    _, ols, slack = audit.ols
    yield audit.equal(audit.estimate, ols + sum(stage_terms(audit)), slack)


def _ridge_residual(stage: StageAudit, target: Array) -> Array:
    """`(I - A)' target`: what the stage's ridge weights would leave unbalanced."""
    return target - stage.moments(stage.spectrum().weights(target, stage.delta))


def _next_targets(
    stage: StageAudit, after: StageAudit, residual: Array
) -> tuple[Array, Array, Array]:
    """`M' G^-1 tau`, `M' G^-1 residual`, and a bound on the rounding in their difference."""
    exact, lost = stage.ols.weights(stage.target), stage.ols.weights(residual)
    relative = 10 * (stage.ols.error + sum(stage.precision) + sum(after.precision))
    relative += sum(s.spectrum().error for s in (stage, after) if s.ridge_weights)
    noise = relative * (norm(exact / stage.scale) + stage.strength) + stage.stray
    reach = len(after.free) ** 0.5 * sum(np.abs(c).max(axis=0) for _, c in after.stage.terms)
    return after.target_of(exact), after.target_of(lost), reach * noise


def _same_targets(after: StageAudit, left: Array, right: Array, tolerance: Array) -> Comparison:
    size = norm(after.target / after.lengths)
    sides = left / after.lengths, right / after.lengths
    return Comparison(after.name, *sides, tolerance + ROUNDING * size, size)


def residual_splits(audit: Audit) -> Outcomes:
    """`c_2 = (I - A_2)' tau_2^OLS - (I - A_2)' M_1' G_1^-1 c_1`, for each pair of stages."""
    if len(audit.stages) < 2:
        raise NotApplicable("Needs two stages or more.")
    for stage, after in zip(audit.stages, audit.stages[1:], strict=False):
        if not after.ridge_weights or not stage.in_span:
            yield NotApplicable("Needs ridge weights, after weights in the span of the dictionary.")
            continue
        exact, lost, tolerance = _next_targets(stage, after, stage.imbalance)
        split = _ridge_residual(after, exact) - _ridge_residual(after, lost)
        yield _same_targets(after, after.imbalance, split, tolerance)


def target_recursion(audit: Audit) -> Outcomes:
    """`tau_{t+1} = M' G^-1 (tau_t - c_t)`. Under a ridge, `c_t` comes from the penalty."""
    if len(audit.stages) < 2:
        raise NotApplicable("Needs two stages or more.")
    _require_span(audit)
    for stage, after in zip(audit.stages, audit.stages[1:], strict=False):
        ridge = stage.ridge_weights
        residual = _ridge_residual(stage, stage.target) if ridge else stage.imbalance
        exact, lost, tolerance = _next_targets(stage, after, residual)
        yield _same_targets(after, after.target, exact - lost, tolerance)


def mirror(audit: Audit) -> Outcomes:
    audit.require_ridge("outcome")
    weights = in_memory(audit.record.augmented_weights)
    yield audit.equal(audit.estimate, audit.passes.weighted_outcomes(weights))


def mixed_bias(audit: Audit) -> Outcomes:
    """`estimate - OLS = sum_t (eta_t - eta_t^OLS)' (m_{t+1}(f~_{t+1}) - f~_t)`, `f~ = f - f^OLS`.

    The sample plays the population, so OLS gives the true regressions and weights.
    """
    _require_span(audit)
    (betas, ols, slack), exact, bias = audit.ols, audit.population, 0 * audit.estimate
    links = [stage.link(beta) for stage, beta in zip(audit.stages[1:], betas[1:], strict=True)]
    for stage, beta, response in zip(audit.stages, betas, [*links, audit.outcome], strict=True):
        exact = stage.ols.weights(target := stage.target_of(exact))
        unmet = target - stage.moments(exact)
        if (norm(unmet / stage.lengths) > 1e-6 * norm(target / stage.lengths)).any():
            raise NotApplicable("Needs OLS weights that meet their target.")
        bias += dot(stage.eta - exact, stage.residuals - (response - stage.own(beta)))
        slack = slack + stage.ols.error * norm(exact / stage.scale) * norm(stage.scale * response)
        slack = slack + np.abs(dot(unmet, stage.beta - beta))
    yield audit.equal(audit.estimate - ols, bias, 2 * slack)
