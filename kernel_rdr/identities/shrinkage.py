"""Ridge weights pull the doubly robust estimate towards OLS: Theorem 2 and its corollaries."""

from dataclasses import replace

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.devices import CPU, EPS, to_device
from kernel_rdr.identities.audit import Audit
from kernel_rdr.identities.comparison import Comparison, NotApplicable, Outcomes, dot, norm
from kernel_rdr.identities.contraction import anchor, contraction
from kernel_rdr.identities.gains import stage_gains
from kernel_rdr.solvers.lanczos import largest_eigenvalue


def augmented(audit: Audit, fresh: bool = False) -> tuple[list[Array], Array, Array]:
    """Each `beta^Aug = (I - A) beta + A beta^Aug-OLS`, their plug-in, and its slack.

    The slack is the rounding error to allow. `beta` is the fit's own coefficients or, if `fresh` is
    true, those of a ridge regression at the Riesz penalty, computed here.
    """
    audit.require_ridge("riesz")
    coefficients: list[Array] = []
    response, plain, slack = audit.outcome, audit.outcome, np.zeros_like(audit.estimate)
    for stage in reversed(audit.stages):
        spectrum, beta, fitted = stage.spectrum(), stage.beta, stage.fitted
        shrinkage = spectrum.shrinkage(stage.delta)
        if fresh:
            coordinates = shrinkage * spectrum.least_squares(plain)
            beta, fitted = spectrum.basis @ coordinates, spectrum.values(coordinates)
            plain = stage.link(beta)
        towards = spectrum.least_squares(response) - spectrum.least_squares(fitted)
        coefficients.insert(0, beta + spectrum.basis @ (shrinkage * towards))
        slack = slack + (1 + fresh) * stage.stray * norm(stage.scale * (response - fitted))
        slack = slack + stage.spectral_rounding * stage.strength
        response = stage.link(coefficients[0])
    return coefficients, dot(audit.population, response), slack


def augmented_plug_in(audit: Audit) -> Outcomes:
    _, estimate, slack = augmented(audit)
    yield audit.equal(audit.estimate, estimate, slack)


def double_ridge(audit: Audit) -> Outcomes:
    audit.require_equal_ridges()
    _, estimate, slack = augmented(audit, fresh=True)
    yield audit.equal(audit.estimate, estimate, slack)


def effective_penalty(audit: Audit) -> Outcomes:
    """The last stage's `beta^Aug` is a ridge with `Gamma = lambda (G + 2 lambda)^-1 lambda`."""
    stage = audit.stages[-1]
    if not stage.equal_ridges or not stage.delta:
        raise NotApplicable("Needs equal, positive ridge penalties at the last stage.")
    spectrum, penalty = stage.spectrum(), stage.delta
    step = spectrum.shrinkage(penalty) * spectrum.least_squares(stage.residuals)
    gamma = penalty**2 / (spectrum.eigenvalues + 2 * penalty)
    ridge = spectrum.least_squares(stage.response) / (1 + gamma / spectrum.eigenvalues)
    sides = stage.fitted + spectrum.values(step), spectrum.values(ridge)
    tolerance = sum(stage.precision) * stage.spread + 2 * stage.spectral_rounding
    left, right = (stage.scale * side for side in sides)
    yield Comparison(stage.name, left, right, tolerance, stage.spread)


def _labelled(audit: Audit, comparison: Comparison, note: str = "") -> Comparison:
    label = "Checked on the same model without its trend." if audit.has_trend else ""
    return replace(comparison, note=f"{label} {note}".strip())


def _scalar_shrinkage(audit: Audit) -> Array:
    """Each `a_t`, if every Gram matrix and penalty is a multiple of the identity."""
    factors = []
    for stage in audit.without_trend.stages:
        spectrum = stage.spectrum()
        low, high = spectrum.eigenvalues.min(initial=np.inf), spectrum.eigenvalues.max(initial=0)
        if spectrum.null.size or low < (1 - 1e-12) * high or np.ptp(stage.riesz_ridge):
            raise NotApplicable("Needs Gram matrices and penalties that are multiples of I.")
        factors.append(high / (high + stage.delta))
    return np.array(factors)


def weight_on_ols(audit: Audit) -> Outcomes:
    """The anchor is `prod a_t` times OLS."""
    a, twin = _scalar_shrinkage(audit), audit.without_trend
    _, ols, slack = twin.ols
    yield _labelled(audit, twin.equal(twin.plug_in, a.prod() * ols, slack + 1e-11 * np.abs(ols)))


def double_ridge_weight_on_ols(audit: Audit) -> Outcomes:
    """`doubly robust = prod a_t (1 + sum (1 - a_t)) OLS`."""
    audit.require_equal_ridges()
    a, twin = _scalar_shrinkage(audit), audit.without_trend
    _, ols, slack = twin.ols
    wanted = a.prod() * (1 + (1 - a).sum()) * ols
    yield _labelled(audit, twin.equal(twin.estimate, wanted, slack + 1e-11 * np.abs(ols)))


def anchor_is_ridge(audit: Audit) -> Outcomes:
    twin = audit.without_trend
    first = twin.stages[0]
    estimate = dot(first.target, first.spectrum().basis @ anchor(twin))
    slack = sum(
        s.stray * norm(s.scale * s.residuals) + s.spectral_rounding * s.strength
        for s in twin.stages
    )
    yield _labelled(audit, twin.equal(twin.plug_in, estimate, slack))


def anchor_is_bounded(audit: Audit) -> Outcomes:
    """The left side is the norm of the fitted ridge coefficients, not of a recomputed anchor."""
    twin = audit.without_trend
    parts, first = contraction(twin), twin.stages[0]
    found = norm(parts.metric * first.spectrum().coordinates(first.beta))
    bound = parts.rho.prod() * parts.link_norms.prod(axis=0) * parts.ols_norm
    relative = 1e-9 + sum(sum(stage.precision) for stage in twin.stages)
    comparison = Comparison(
        "", found, bound, relative * found, found, at_most=True, may_be_loose=True
    )
    tightness = np.divide(found, bound, out=np.ones_like(found), where=bound > 0).max()
    yield _labelled(audit, comparison, f"The norm is {tightness:.2g} of its bound.")


def fitted_anchor_is_bounded(audit: Audit) -> Outcomes:
    """Our bound by gains. The left side is the recorded fit's, and the right from other solves."""
    twin, chains = audit.without_trend, list(range(len(audit.estimate)))
    found, first = stage_gains(audit, chains), twin.stages[0]
    left = norm(first.scale * (first.response - first.residuals))
    bound = found.rho[0] * found.gains.prod(axis=0) * found.outcome_norms
    relative = 1e-5 + sum(sum(stage.precision) for stage in twin.stages)
    bounded = Comparison("", left, bound, relative * left, left, at_most=True, may_be_loose=True)
    yield _labelled(audit, bounded)


def rho_is_the_norm(audit: Audit) -> Outcomes:
    """`rho = |A|_2`, where `A = (G + delta)^-1 G` comes from a plain solve."""
    for stage in audit.without_trend.stages:
        if np.ptp(stage.riesz_ridge):
            raise NotApplicable("Needs scalar Riesz penalties.")
        values, ones = stage.scale * stage.dense(), np.ones_like(audit.estimate)
        gram = values * stage.scale.T if stage.dual else values.T @ values
        A = to_device(np.linalg.solve(gram + stage.delta * np.eye(len(gram)), gram), CPU)
        size = largest_eigenvalue(lambda v, A=A: A.T @ (A @ v), len(A), CPU) ** 0.5  # type: ignore[misc]
        rho = stage.spectrum().shrinkage(stage.delta).max(initial=0)
        tolerance = 1e-6 + EPS * len(gram) * np.trace(gram) / stage.delta
        equal = Comparison(stage.name, rho * ones, size * ones, tolerance * ones, ones)
        yield _labelled(audit, equal)


def inherited_size(audit: Audit) -> Outcomes:
    """The inherited part of `c_2` is `(1 - a_1) (1 - a_2)` times the target of OLS weights."""
    if len(audit.stages) < 2:
        raise NotApplicable("Needs two stages or more.")
    gaps, (first, second, *_) = 1 - _scalar_shrinkage(audit), audit.without_trend.stages
    target = second.target_of(first.ols.weights(first.target))
    inherited, size = gaps[1] * target - second.imbalance, norm(target)
    relative = 1e-10 + 10 * sum(first.precision) + 10 * sum(second.precision)
    equal = Comparison(second.name, inherited, gaps[:2].prod() * target, relative * size, size)
    yield _labelled(audit, equal)


def nearer_to_ols(audit: Audit) -> Outcomes:
    """In the scalar case, the doubly robust estimate is nearer to OLS than the plug-in is."""
    audit.require_equal_ridges()
    _scalar_shrinkage(audit)
    twin = audit.without_trend
    _, ols, slack = twin.ols
    comparison = twin.equal(np.abs(twin.estimate - ols), np.abs(twin.plug_in - ols), slack)
    yield _labelled(audit, replace(comparison, at_most=True))
