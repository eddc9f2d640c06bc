"""Checks that each stage solves its own problem, by first-order conditions and subgradients."""

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_host
from kernel_rdr.identities.audit import ROUNDING, Audit, StageAudit
from kernel_rdr.identities.comparison import Comparison, NotApplicable, Outcomes, dot, norm
from kernel_rdr.models.kernel.basis import KernelBasis
from kernel_rdr.models.linear.balance import Balance
from kernel_rdr.models.penalties import Penalty, strength_of


def outcome_conditions(audit: Audit) -> Outcomes:
    """`G beta + (lambda / 2) grad P = E[phi response]`, and the recorded values match beta."""
    for stage in audit.stages:
        yield from _regression(stage)


def _regression(stage: StageAudit) -> Outcomes:
    residual, error = stage.precision
    gaps = stage.response - stage.fitted
    unexplained = norm(stage.scale * stage.residuals) if stage.invertible else stage.spread
    tolerance = error * unexplained + residual * stage.spread + ROUNDING * stage.magnitude

    def agree(what: str, left: Array, right: Array, room: float = 1) -> Comparison:
        where = f"{stage.name}, {what}"
        return Comparison(where, left, right, room * tolerance, stage.spread)

    if stage.invertible:
        implied = strength_of(stage.penalty) * stage.beta[~stage.free] / stage.scale
        yield agree("equations", stage.scale * gaps, implied)
    score = stage.moments(stage.scale**2 * gaps)
    rows = stage.free if stage.invertible else slice(None)
    if stage.dual:  # The gradient of c'K c.
        smooth = stage.own(np.where(stage.free[:, None], 0, stage.beta))
        gradient = strength_of(stage.penalty) * np.pad(smooth, ((0, stage.free.sum()), (0, 0)))
    else:
        gradient = _subgradient(stage, stage.penalty, stage.beta, score)
    if len(score[rows]):
        score, gradient = (score / stage.lengths)[rows], (gradient / stage.lengths)[rows]
        yield agree("score", score, gradient, room=4 * len(score) ** 0.5)
    yield agree("residuals", stage.scale * stage.residuals, stage.scale * gaps)
    root, linked = len(stage.before) ** -0.5, stage.link(stage.beta)
    reach = 1 + (norm(root * linked) / (stage.magnitude + 1e-300)).max()
    yield agree("generated outcomes", root * stage.generated, root * linked, room=reach)


def weight_conditions(audit: Audit) -> Outcomes:
    """Check that the weights balance the trend exactly, and the rest as the penalty allows."""
    for stage in audit.stages:
        relative = ROUNDING + sum(stage.precision)
        size = stage.strength + np.abs(stage.before).sum(axis=0)
        if stage.free.any() and stage.identified:
            gaps = (stage.imbalance / stage.lengths)[stage.free]
            yield Comparison(f"{stage.name}, trend", gaps, 0 * gaps, 10 * relative * size, size)
        if stage.dual:
            yield _kernel_weights(stage)
        elif isinstance(stage.riesz_penalty, Balance):
            yield from _feasible(stage, stage.riesz_penalty, 100 * relative, size)
        else:
            alpha = stage.scale * stage.own(stage.alpha)
            where = f"{stage.name}, representer"
            yield Comparison(where, stage.eta / stage.scale, alpha, relative * size, size)
            if stage.ridge_weights:
                yield from _primal_subgradient(stage)


def _kernel_weights(stage: StageAudit) -> Comparison:
    """`K_M' eta_{t-1} - K_p eta_t = ridge eta_t`, up to a combination of the trend's columns."""
    assert isinstance(stage.fit.basis, KernelBasis)
    trend = stage.scale * to_host(stage.fit.basis.trend(stage.stage.inputs))

    def projected(values: Array) -> Array:
        return values - trend @ np.linalg.lstsq(trend, values, rcond=1e-10)[0]

    left = projected(stage.scale * stage.imbalance[~stage.free])
    right = projected(stage.delta * stage.eta / stage.scale)
    whole = norm(stage.scale * stage.target[~stage.free])
    whole = whole + norm(stage.scale * (stage.target - stage.imbalance)[~stage.free])
    residual, error = stage.precision
    where = f"{stage.name}, equations"
    if not stage.invertible:  # The part of the target along null directions stays unbalanced.
        return Comparison(where, left, right, 1e-6 * whole, whole)
    unit = stage.delta * stage.strength
    return Comparison(where, left, right, error * unit + residual * whole, unit)


def _feasible(stage: StageAudit, balance: Balance, relative: float, size: Array) -> Outcomes:
    def at_most(what: str, left: Array, right: float, unit: Array) -> Comparison:
        where = f"{stage.name}, {what}"
        return Comparison(where, left, right + 0 * left, relative * unit, unit, at_most=True)

    if balance.tolerance is not None:
        gaps = np.abs(stage.imbalance[~stage.free])
        found = gaps.max(axis=0, initial=0) if balance.norm == "linf" else norm(gaps)
        yield at_most("imbalance", found, balance.tolerance, size * stage.lengths.max())
    if balance.simplex:
        yield at_most("sum", np.abs(stage.eta.sum(axis=0) - 1), 0, size)
        yield at_most("negative weights", -stage.eta.clip(max=0).sum(axis=0), 0, size)
    if balance.cap is not None:
        yield at_most("cap", stage.eta.max(axis=0), balance.cap, size)
    if balance.on_path:
        on = np.column_stack([balance.rows(stage.stage, c) for c in range(stage.eta.shape[1])])
        yield at_most("weight off the path", dot(np.abs(stage.eta), ~on), 0, size)


def targets_in_range(audit: Audit) -> Outcomes:
    """A null vector of K_p is the zero function, so every target is orthogonal to it."""
    for stage in audit.stages:
        if not stage.dual:
            yield NotApplicable("Concerns exact kernel fits.")
        elif not stage.ols.null.size:
            yield NotApplicable("K_p is invertible, so its range is everything.")
        else:
            # |target' v| is at most the functional's norm, times the root of v's eigenvalue.
            mass = np.abs(stage.before).sum(axis=0) + np.abs(stage.eta).sum(axis=0)
            size = 2 * mass * np.sqrt(stage.lengths[~stage.free].max())
            leak, tolerance = stage.ols.leak(stage.target), size * np.sqrt(stage.ols.cutoff)
            scale = size * np.sqrt(stage.lengths[~stage.free].max())
            yield Comparison(stage.name, leak, 0 * leak, tolerance, scale)


def residual_is_subgradient(audit: Audit) -> Outcomes:
    """`c_t` lies in `(delta / 2) dQ(eta_t)`. With a kernel, both are applied to `f_t`."""
    for stage in audit.stages:
        if isinstance(stage.riesz_penalty, Balance):
            yield NotApplicable("Balance has no penalty on coefficients: see Lemma 1.")
        elif stage.dual:
            product = dot(stage.eta / stage.scale**2, stage.beta[~stage.free])
            left, right = dot(stage.imbalance, stage.beta), stage.delta * product
            unreached = np.abs(dot(stage.imbalance[stage.free], stage.beta[stage.free]))
            yield audit.equal(left, right, unreached, stage.name)
        else:
            yield from _primal_subgradient(stage)


def _primal_subgradient(stage: StageAudit) -> Outcomes:
    assert isinstance(stage.riesz_penalty, Penalty)
    if not stage.identified:
        yield NotApplicable("The Riesz problem has no minimum: the target is not identified.")
        return
    at = stage.alpha
    wanted = _subgradient(stage, stage.riesz_penalty, at, stage.imbalance)
    size = stage.strength + norm(stage.target / stage.lengths)
    tolerance = 10 * len(at) ** 0.5 * sum(stage.precision) * size
    sides = stage.imbalance / stage.lengths, wanted / stage.lengths
    yield Comparison(f"{stage.name}, subgradient", *sides, tolerance, size)


def _subgradient(stage: StageAudit, penalty: Penalty, at: Array, near: Array) -> Array:
    if (diagonal := penalty.diagonal(stage.free)) is not None:
        return diagonal[:, None] * at
    found = np.zeros_like(at)
    if (rows := ~stage.free).any():
        for chain in range(at.shape[1]):
            found[rows, chain] = penalty.subgradient(at[rows, chain], near[rows, chain])
    return found
