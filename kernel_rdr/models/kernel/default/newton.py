"""Newton's method for the parameters of the default kernel's process."""

import math

import numpy as np
import torch

from kernel_rdr.arrays import Array
from kernel_rdr.devices import CPU, to_device, to_host
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.progress import advance

_MOST_STEPS = 25
_REACH = 0.8  # The furthest that one step moves the logarithm of a lengthscale.


def fitted(process: LandmarkProcess, least: float, floor: float) -> tuple[LandmarkProcess, int]:
    """Move a process to the mode of its posterior. Also return the evaluations that this took.

    The search ends when a step promises to gain less than `least`. Gains count for less once the
    residual variance nears the `floor`.
    """
    data, evaluations, reach = process.data, 1, _REACH
    # A variance may move faster, since it can come back from any size and a lengthscale cannot.
    strides = np.where(np.arange(len(process.theta)) < data.variances, 2.0, 1.0)
    newton = process.gradient(), process.information()
    while evaluations < _MOST_STEPS and math.isfinite(process.value):
        step, promised = _step(*newton, reach * strides)
        tolerance = least * (1 + floor / process.diagonal_variance)
        if promised < tolerance:
            break
        advance(1)
        trial, evaluations = LandmarkProcess(data, process.theta + step), evaluations + 1
        gained = process.value - trial.value
        if gained < promised / 4:
            reach = np.abs(step / strides).max() / 2
        elif gained > promised * 0.6:
            reach = min(2 * reach, _REACH)
        if gained > 0:
            process = trial
            if promised / 4 < gained < 2 * tolerance:  # The next step would gain less still.
                break
            newton = process.gradient(), process.information()
    return process, evaluations


def _step(gradient: Array, information: Array, reach: Array) -> tuple[Array, float]:
    """Return Newton's step, damped so that no parameter passes `reach`, and its promised gain."""
    g, curvature, limits = (to_device(one, CPU) for one in (gradient, information, reach))
    damping = torch.zeros_like(g)
    while True:
        inverse = torch.linalg.inv(curvature + damping.diag())
        step = -inverse @ g
        if not (step.abs() > limits).any():
            return to_host(step), float(-step @ (g + curvature @ step / 2))
        # Only a parameter that goes too far is held back, so the others move on at full speed.
        damping += (step.abs() / (0.9 * limits) - 1).clamp(min=0) / inverse.diagonal()
