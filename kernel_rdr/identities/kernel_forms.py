"""What the kernel appendix says of the passage from features to kernel matrices."""

from typing import cast

import numpy as np

from kernel_rdr.identities.audit import ROUNDING, Audit, StageAudit
from kernel_rdr.identities.comparison import Comparison, NotApplicable, Outcomes, norm
from kernel_rdr.models.kernel.basis import KernelBasis
from kernel_rdr.models.penalties import strength_of


def _exact(audit: Audit) -> list[StageAudit]:
    if not (stages := [stage for stage in audit.stages if stage.dual]):
        raise NotApplicable("Concerns exact kernel fits.")
    return stages


def primal_agrees(audit: Audit) -> Outcomes:
    """With the ridge `n * penalty`, the kernel's fit is the main text's on its features."""
    for stage in _exact(audit):
        spectrum, penalty = stage.spectrum(), strength_of(stage.penalty)
        ols = spectrum.least_squares(stage.response)
        primal = spectrum.values(spectrum.shrinkage(penalty) * ols)
        rounding = spectrum.cutoff / penalty if penalty else spectrum.error
        tolerance = (2 * rounding + sum(stage.precision)) * stage.spread
        tolerance = tolerance + spectrum.trend_error * stage.magnitude
        sides = stage.scale * (stage.response - stage.residuals), stage.scale * primal
        yield Comparison(f"{stage.name}, fitted values", *sides, tolerance, stage.spread)
        if stage.delta and stage.identified:
            primal_weights = spectrum.weights(stage.target, stage.delta)
            sides = stage.eta / stage.scale, primal_weights / stage.scale
            relative = 2 * spectrum.cutoff / stage.delta + spectrum.trend_error
            relative += 10 * sum(stage.precision)
            tolerance = relative * stage.strength + 2 * stage.stray
            yield Comparison(f"{stage.name}, weights", *sides, tolerance, stage.strength)


def pseudoinverse_collapses(audit: Audit) -> Outcomes:
    """`A K^+ = (K + ridge)^-1 P`, applied to each response of the model without its trend."""
    _exact(audit)
    for stage in _exact(audit.without_trend):
        spectrum = stage.spectrum()
        left = spectrum.shrinkage(stage.delta) * spectrum.least_squares(stage.response)
        size = norm(stage.beta / stage.scale)
        relative = 2 * spectrum.cutoff / stage.delta + spectrum.trend_error + sum(stage.precision)
        yield Comparison(stage.name, left, spectrum.coordinates(stage.beta), relative * size, size)


def null_space_is_idle(audit: Audit) -> Outcomes:
    """Adding a null vector of K_p to the coefficients leaves the generated outcomes as they are."""
    for stage in _exact(audit):
        if not (null := stage.ols.null).size:
            yield NotApplicable("K_p is invertible, so it has no null space.")
            continue
        draw = np.random.default_rng(0).normal(size=(null.shape[1], 1))
        moved = stage.link(stage.beta + null @ draw / norm(draw) * stage.spread)
        root = len(stage.before) ** -0.5
        # A function's values are at most its norm, times the root of the kernel's diagonal.
        reach = sum(np.abs(c).max(axis=0) for _, c in stage.stage.terms) * stage.spread
        kernel = cast(KernelBasis, stage.fit.basis).kernel
        largest = max(float(kernel.diagonal(at[:]).max()) for at in stage.stage.points)
        relative = 2 * np.sqrt(stage.ols.cutoff * largest) + 10 * sum(stage.precision)
        tolerance = reach * relative + ROUNDING * stage.magnitude
        sides = root * stage.generated, root * moved
        yield Comparison(stage.name, *sides, tolerance, reach * largest)
