"""Minimising `b'G b / 2 - target' b + penalty(b)`, as a linear stage's fit and weights both do."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.solvers.least_squares import COLLINEAR, LeastSquares

OPTIMALITY = 1e-10  # A solve ends when its optimality conditions hold to this, relatively.
_SINGULAR = 1e-13


class Unbounded(ArithmeticError):
    """The objective falls without limit."""


class NotConverged(ArithmeticError):
    """The iterations ran out. The argument is the relative residual that was left."""


class Quadratic:
    """`G = R'R`, with the `free` columns partialled out, so that only penalised ones remain.

    Attributes
    ----------
    factor : array of shape (r, m)
        The penalised columns, less their fit on the free ones.
    trend : LeastSquares
        The least-squares solver for the free, or unpenalised, columns.
    """

    def __init__(self, factor: Array, free: Array) -> None:
        self.free, self.trend = free, LeastSquares(factor[:, free])
        penalised = factor[:, ~free]
        self._on_trend = self.trend.solve(penalised)
        self.factor = penalised - self.trend.left @ (self.trend.left.T @ penalised)
        remainder = np.linalg.norm(self.factor, axis=0)
        self.factor[:, remainder <= COLLINEAR * np.linalg.norm(penalised, axis=0)] = 0
        self.gram = self.factor.T @ self.factor

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.gram)
        return values.clip(min=0), vectors

    def reduce(self, target: Array) -> Array:
        """The target of the penalised coefficients, once the free ones are optimal."""
        return target[~self.free] - self._on_trend.T @ target[self.free]

    def expand(self, penalised: Array, target: Array) -> Array:
        """All p coefficients, from the penalised ones."""
        whole = np.empty_like(target)
        own = self.trend.right @ (self.trend.right.T @ target[self.free])
        whole[self.free], whole[~self.free] = own - self._on_trend @ penalised, penalised
        return whole


def active_set(gram: Array, target: Array, l1: float, start: Array | None = None) -> Array:
    """The exact minimiser with the penalty `l1 |b|_1`, whatever the conditioning.

    With the signs of the coefficients fixed, the objective is a quadratic. Each step moves to
    its minimum, or until a coefficient reaches zero; at a minimum, the column that most violates
    its optimality condition joins. `start` must be a solution for the same Gram matrix.
    """
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    gram, target, price = gram / np.outer(lengths, lengths), target / lengths, l1 / lengths
    x = np.zeros_like(target) if start is None else start * lengths
    signs, at_minimum = np.sign(x), not x.any()
    size = np.abs(target).max(initial=0)
    for _ in range(100 + 50 * len(x)):
        descent = target - gram @ x
        if at_minimum:
            violation = np.where(signs == 0, np.abs(descent) - price, 0)
            if violation.max(initial=0) <= OPTIMALITY * size:
                return x / lengths
            joining = violation.argmax()
            signs[joining] = np.sign(descent[joining])
        on = np.flatnonzero(signs)
        step, reach = _direction(gram[np.ix_(on, on)], descent[on] - price[on] * signs[on])
        closing = signs[on] * step < 0
        room = np.where(closing, -x[on] / np.where(closing, step, 1), np.inf)
        length = min(room.min(), reach)
        if length == np.inf:
            raise Unbounded
        x[on] += length * step
        if length < reach:
            x[on[room.argmin()]] = signs[on[room.argmin()]] = 0
        at_minimum = length == reach or not signs.any()
    raise NotConverged(float((np.abs(target - gram @ x) - price).max() / size))


def _direction(gram: Array, descent: Array) -> tuple[Array, float]:
    """Return a direction and its longest step: Newton's and 1, or a flat one and infinity."""
    try:
        if np.linalg.cholesky(gram).diagonal().min() > 1e-4:
            return np.linalg.solve(gram, descent), 1.0
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(gram)
    if values[0] > _SINGULAR * max(values[-1], 1):
        return vectors @ (vectors.T @ descent / values), 1.0
    flat = np.where(np.abs(vectors[:, 0]) > 1e-9, vectors[:, 0], 0)
    return flat * np.copysign(1, flat @ descent), np.inf


def admm(
    quadratic: Quadratic,
    target: Array,
    value: Callable[[Array], float],
    prox: Callable[[Array, float], Array],
    iterations: int,
) -> Array:
    """The minimiser with any convex penalty, by alternating directions.

    Each proximal step yields an exact subgradient at its result, so optimality is checked
    directly. The step size adapts for a while, and is then held, which ensures convergence.
    """
    values, vectors = quadratic.spectrum
    rho = float(values.mean()) or 1.0
    z, subgradient = np.zeros_like(target), np.zeros_like(target)
    for iteration in range(iterations):
        x = vectors @ (vectors.T @ (target + rho * z - subgradient) / (values + rho))
        before, z = z, prox(x + subgradient / rho, 1 / rho)
        subgradient = subgradient + rho * (x - z)
        fitted = quadratic.gram @ z
        size = max(np.linalg.norm(target), np.linalg.norm(fitted)) or 1.0
        residual = float(np.linalg.norm(target - fitted - subgradient) / size)
        if residual <= OPTIMALITY:
            return z
        if iteration % 25 == 24 and iteration < 2500:
            primal = np.linalg.norm(x - z) / (max(np.linalg.norm(x), np.linalg.norm(z)) or 1.0)
            dual = rho * np.linalg.norm(z - before) / size
            rho *= float(np.clip(np.sqrt((primal + 1e-16) / (dual + 1e-16)), 0.5, 2))

    # The iterates of an unbounded problem drift along a ray without curvature.
    flat = vectors[:, values <= _SINGULAR * values[-1]]
    drift = flat @ (flat.T @ (z - before))
    if drift.any():
        ray = 1e6 * (1 + np.linalg.norm(z)) * drift / np.linalg.norm(drift)
        if value(z + 2 * ray) - value(z + ray) < (1 - 1e-9) * (target @ ray):
            raise Unbounded
    raise NotConverged(residual)
