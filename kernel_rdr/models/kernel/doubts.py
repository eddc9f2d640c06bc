"""Reasons to doubt that the caller's kernel does on these columns what the caller meant."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from kernel_rdr.devices import to_host
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import argument
from kernel_rdr.kernels.default.kernel import DefaultKernel
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.kernels.modules import Module, parts_of
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.context import StageContext

_UNSET_PERIOD = math.log(2)  # GPyTorch's first value.


def rounding_doubt(context: StageContext, what: str) -> Doubt:
    return Doubt(
        "rounding",
        f"At stage {context.position}, rounding {what}, so the answer may not be this model's. "
        "Bring the columns and the lengthscales to a like scale, as "
        + argument("standardize", True)
        + " does, raise the penalty, or use float64.",
        stage=context.position,
    )


def lost_in_rounding(
    context: StageContext, kernel: Kernel, ridges: Sequence[float], cutoff: float
) -> Iterator[Doubt]:
    """Warn if rounding decides the fit. To the solver, an eigenvalue under `cutoff` was zero."""
    stage, n = context.stage, context.size.rows
    least = min((ridge for ridge in ridges if ridge), default=math.inf)
    if isinstance(kernel.module, DefaultKernel):
        return
    if least <= cutoff:
        what = f"overrides the penalty {least / n:.1e}, which is under {cutoff / n:.1e}"
        yield rounding_doubt(context, what)
        return
    spreads = to_host(context.standard.spread / kernel.scaling.spread)
    if cutoff > 0.01 * n * spreads.min() ** 2:
        what = f"hides the column {stage.labels[spreads.argmin()]!r} behind larger ones"
        yield rounding_doubt(context, what)
        return
    rows = stage.inputs[np.linspace(0, len(stage.inputs) - 1, 16).astype(int)]
    sections = Sections(kernel, rows)
    matrix = to_host(sections.dense(rows))
    if np.ptp(matrix) < 1e-10 * np.abs(matrix).max() and np.ptp(rows, axis=0).all():
        yield rounding_doubt(context, "is nearly all that tells the rows apart in the kernel")
    # On its own, a row is at the origin of GPyTorch's distances, where they are exact.
    elif not sections.fused and kernel.dtype == torch.float64:
        row = rows[[matrix.diagonal().argmin()]]
        if Sections(kernel, row).dense(row).item() - matrix.diagonal().min() > 1e-6 * matrix.max():
            yield rounding_doubt(context, "changes the kernel's own values")


def standardised_periods(
    context: StageContext, module: Module, scaling: Scaling
) -> Iterator[Doubt]:
    """Warn of a period that the caller set, on a column whose units standardising has changed."""
    for part, columns in parts_of(module, list(range(len(scaling.spread)))):
        if not hasattr(part, "raw_period_length") or getattr(part, "was_tuned", False):
            continue
        periods, spreads = to_host(part.period_length).ravel(), to_host(scaling.spread)[columns]
        j = int(np.abs(np.log(spreads)).argmax())
        if not np.allclose(periods, _UNSET_PERIOD) and abs(spreads[j] - 1) > 0.01:
            period = periods[j % len(periods)]
            yield Doubt(
                "standardised_period",
                f"The kernel's period of {period:.4g} is read in standard deviations of "
                f"{context.stage.labels[columns[j]]!r}, where it means {period * spreads[j]:.4g} "
                "of that column's own units. To give it in those, pass "
                + argument("standardize", False)
                + ".",
                stage=context.position,
            )
