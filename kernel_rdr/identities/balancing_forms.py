"""Lemma 1: the constrained, penalised and Riesz forms of the weights agree."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.identities.audit import Audit, StageAudit
from kernel_rdr.identities.comparison import Comparison, Inconclusive, NotApplicable, Outcomes, norm
from kernel_rdr.models.linear.balance import Balance
from kernel_rdr.models.linear.programmes import Programme
from kernel_rdr.models.penalties import Lasso, Penalty, strength_of
from kernel_rdr.solvers.quadratic import Quadratic

_INTERIOR_POINT = 1e-5  # The relative error in weights that Clarabel's duality gap can leave.

#: A form's name, and a function from a chain to its weights under that form.
Forms = Iterator[tuple[str, Callable[[int], Array]]]


def three_forms(audit: Audit) -> Outcomes:
    for stage in audit.stages:
        penalty = stage.riesz_penalty
        if stage.ridge_weights and stage.delta:
            yield from _compared(stage, _from_ridge(stage))
        elif (
            isinstance(penalty, Penalty)
            and getattr(penalty, "l1_ratio", 0) == 1
            and penalty.strength
        ):
            yield from _compared(stage, _from_lasso(stage, penalty))
        elif isinstance(penalty, Balance) and stage.in_span:
            yield from _compared(stage, _from_balance(stage, penalty))
        else:
            yield NotApplicable(
                "Needs a positive ridge or lasso Riesz penalty, or a plain Balance."
            )


def _compared(stage: StageAudit, forms: Forms) -> Outcomes:
    for form, weights in forms:
        where = f"{stage.name}, {form}"
        try:
            other = np.column_stack([weights(chain) for chain in range(stage.eta.shape[1])])
        except ArithmeticError:
            yield Inconclusive(f"The solver could not finish the {form} form.")
            continue
        size = stage.strength + np.abs(stage.before).sum(axis=0)
        tolerance = (_INTERIOR_POINT + 10 * stage.precision.error) * size + stage.stray
        if stage.invertible:
            solved = norm(stage.scale * stage.target[~stage.free]) / stage.delta
            tolerance = tolerance + stage.precision.residual * solved
        yield Comparison(where, stage.eta / stage.scale, other / stage.scale, tolerance, size)


def _from_ridge(stage: StageAudit) -> Forms:
    """Pose both forms in the eigenbasis, which suits kernels too, scaled to a penalty of 1."""
    spectrum = stage.spectrum()
    trend = np.isinf(spectrum.eigenvalues[:, 0])
    roots = np.sqrt(spectrum.eigenvalues[~trend, 0] / stage.delta)
    exact = spectrum.basis.T @ stage.target / spectrum.gain
    found = spectrum.vectors.T @ (stage.eta / stage.scale)

    def weights(chain: int, constrained: bool) -> Array:
        u = exact[:, chain].copy()
        nothing = np.empty((0, len(roots))), np.empty(0)
        programme = Programme(sparse.diags_array(roots), roots * u[~trend], "l2", *nothing)
        tolerance = programme.imbalance(found[~trend, chain])
        u[~trend] = programme.constrained(tolerance) if constrained else programme.penalised(1)
        return stage.scale[:, 0] * (spectrum.vectors @ u)

    yield "constrained", lambda chain: weights(chain, constrained=True)
    yield "penalised", lambda chain: weights(chain, constrained=False)


def _from_lasso(stage: StageAudit, lasso: Penalty) -> Forms:
    """Restate a lasso as a `Balance`, in both forms.

    The tolerance is half the lasso's strength. The penalty is that tolerance over the l1 norm of
    the representer's penalised coefficients.
    """
    tolerance = strength_of(lasso) / 2
    sizes = np.abs(stage.alpha[~stage.free]).sum(axis=0)
    yield "constrained", lambda chain: _programmed(stage, Balance(tolerance), chain)
    if sizes.all():  # No finite penalty gives coefficients that are all zero.
        yield "penalised", lambda c: _programmed(stage, Balance(penalty=tolerance / sizes[c]), c)


def _from_balance(stage: StageAudit, balance: Balance) -> Forms:
    def lasso(chain: int) -> Array:
        gaps = np.abs(stage.imbalance[~stage.free, chain])
        tolerance = gaps.max(initial=0) if balance.tolerance is None else balance.tolerance
        values, target = stage.scale * stage.dense(), stage.target[:, chain]
        quadratic = Quadratic(np.linalg.qr(values).R, stage.free)
        found = Lasso(2 * tolerance).minimize(quadratic, quadratic.reduce(target))
        return stage.scale[:, 0] * (values @ quadratic.expand(found, target))

    def ridge(chain: int) -> Array:
        spectrum, target = stage.spectrum(1.0 * ~stage.free), stage.target[:, [chain]]

        def excess(log_penalty: float) -> float:
            left = (1 - spectrum.shrinkage(np.exp(log_penalty))) * (spectrum.basis.T @ target)
            return float(np.hypot(norm(left), spectrum.leak(target))[0] - (balance.tolerance or 0))

        if balance.penalty is not None:
            penalty = balance.penalty
        elif excess(-60) * excess(60) < 0:
            penalty = np.exp(brentq(excess, -60, 60))
        else:
            penalty = np.exp(60) if excess(60) <= 0 else 0
        return spectrum.weights(target, penalty)[:, 0]

    if balance.tolerance == 0:
        yield "Riesz", lambda chain: stage.ols.weights(stage.target)[:, chain]
    else:
        yield "Riesz", lasso if balance.norm == "linf" else ridge


def _programmed(stage: StageAudit, balance: Balance, chain: int) -> Array:
    scale, target = stage.scale[:, 0], stage.target[:, chain]
    values = stage.scale * stage.dense()
    if not balance.by_row:
        span = stage.ols.vectors
        programme = balance.programme(span.T @ values, stage.free, target)
        return scale * (span @ balance.solve(programme))
    rows, weights = balance.rows(stage.stage, chain), np.zeros(len(scale))
    weights[rows] = balance.solve(balance.programme(values[rows], stage.free, target, scale[rows]))
    return scale * weights


def dynamic_covariate_balancing(audit: Audit) -> Outcomes:
    """Check that weights confined to the treatment path equal those in the dictionary's span.

    The dictionary must be saturated in the path: it fits the rows on and off the path separately.
    """
    for stage in audit.stages:
        try:
            others = [_other_programme(stage, chain) for chain in range(stage.eta.shape[1])]
        except NotApplicable as reason:
            yield reason
            continue
        form = "on the path" if stage.in_span else "in the span"
        yield from _compared(stage, _each(stage, form, others))


def _each(stage: StageAudit, form: str, balances: list[Balance]) -> Forms:
    yield form, lambda chain: _programmed(stage, balances[chain], chain)


def _other_programme(stage: StageAudit, chain: int) -> Balance:
    """Return a `Balance` with the fit's norm and imbalance, over the other set of weights.

    If the fit's weights lie in the dictionary's span, the result confines them to the treatment
    path. If they are confined to the path, the result takes them from the span.
    """
    kind: str | float
    penalty, gaps = stage.riesz_penalty, np.abs(stage.imbalance[~stage.free, chain])
    unsaturated = NotApplicable("Needs a dictionary that is saturated in a fixed treatment path.")
    if stage.fit.report.kernel or not stage.stage.treatments or not stage.identified:
        raise unsaturated
    if isinstance(penalty, Balance) and not penalty.simplex and penalty.cap is None:
        kind, exact = penalty.norm, penalty.tolerance == 0
    elif stage.ridge_weights and len(set(stage.riesz_ridge[~stage.free])) <= 1:
        kind, exact = "l2", not stage.delta
    elif getattr(penalty, "l1_ratio", 0) == 1:
        kind, exact = "linf", False
    else:
        raise NotApplicable("Needs scalar ridge, lasso, or Balance without a simplex or a cap.")
    try:
        on = Balance(0, on_path=True).rows(stage.stage, chain)
    except InputError:
        raise unsaturated from None

    values = stage.scale * stage.dense() / stage.lengths.T
    if exact:  # Exact balance depends on the span alone, so centring and main effects do no harm.
        span, part = stage.ols.vectors, values * on[:, None]
        outside = part - span @ (span.T @ part)
        target = stage.target[:, chain] / stage.lengths[:, 0]
        unreached = target - part.T @ np.linalg.lstsq(part.T, target, rcond=1e-10)[0]
        saturated = max(np.abs(outside).max(), np.abs(unreached).max()) < 1e-9
    else:
        off_path_only = ~values[on].any(axis=0) & (stage.target[:, chain] == 0)
        saturated = (off_path_only | ~values[~on].any(axis=0)).all()
    if not saturated:
        raise unsaturated
    tolerance = 0 if exact else gaps.max(initial=0) if kind == "linf" else np.linalg.norm(gaps)
    return Balance(float(tolerance), kind, on_path=stage.in_span)
